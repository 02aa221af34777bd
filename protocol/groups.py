"""The fixed groups in which the members of a private ring come and go.

Two totals that differ by one agent reveal its input. If a group counts whole or not at all, then
whatever follows from any number of totals is a sum over whole groups. This is the batch
partitioning of So, Ali, Güler, Jiao and Avestimehr, "Securing Secure Aggregation" (2021).
"""

from collections.abc import Collection

from .text import name_agents, pack_ids


def fewest_private(colluders: int) -> int:
    """Among fewer agents, a total gives one honest input away to the colluders."""
    return colluders + 2


def why_left_out(lacking: str) -> str:
    """`lacking` names the agents for whose absence others are left out."""
    return f"a private group counts whole or not at all, and its group lacks {lacking}"


class Groups:
    """Runs of `size` ids, in rising order. Any that are left over join the first group.

    So a ring can gain whole groups at its end, or lose any whole group, and the rest stay the same.
    """

    def __init__(self, ids: Collection[int], size: int) -> None:
        ordered, self.size = sorted(ids), size
        starts = [0, *range(size + len(ordered) % size, len(ordered), size)]
        ends = [*starts[1:], len(ordered)]
        self.all = [tuple(ordered[start:end]) for start, end in zip(starts, ends, strict=True)]
        self._of = {agent: group for group in self.all for agent in group}

    def __str__(self) -> str:
        return " | ".join(map(pack_ids, self.all))

    def of(self, agent: int) -> tuple[int, ...]:
        """Empty for an id that is not on the ring."""
        return self._of.get(agent, ())

    def whole(self, agents: Collection[int]) -> list[int]:
        """Those of the agents whose groups are all among them, in rising order."""
        if self.size == 1:
            return sorted(agents)
        present = set(agents)
        return [agent for group in self.all if present.issuperset(group) for agent in group]

    def lacking(self, agents: Collection[int]) -> list[int]:
        """The other agents that it would take to make their groups whole."""
        return sorted({mate for agent in agents for mate in self.of(agent)}.difference(agents))

    def why_left_out(self, agents: Collection[int]) -> str:
        return why_left_out(name_agents(self.lacking(agents)))

    def warning(self, min_agents: int) -> str | None:
        """What to tell an owner whose minimum is of no use, since no group could be left out."""
        count, smallest = len(self._of), len(self.all[-1])
        if min_agents >= count or count - smallest >= min_agents:
            return None
        cure = f"use {2 * self.size} agents or more"
        if len(self.all) > 1:
            cure = f"lower --min-agents to {count - smallest}"
        return (
            f"this private ring needs every agent, whatever --min-agents says: its agents come and "
            f"go only in whole groups ({self}). To go on without some, {cure}, or give "
            "--group-size 1, with which the members learn the input of any agent that is late"
        )
