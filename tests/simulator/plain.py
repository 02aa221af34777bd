"""The plain data that goes into an adapter and comes out of it."""

from typing import NamedTuple

# An agent's address is its id. These are the others.
COORDINATOR, ALL, RESULTS = 0, -1, -2
RING = "lab"


class RingSettings(NamedTuple):
    """A coordinator's flags. One that is None is not given."""

    size: int
    timeout_s: float = 30
    join_timeout_s: float = 300
    min_agents: int | None = None
    forever: bool = False
    schedule: str | None = None
    topology: str | None = None
    coloring: list | None = None
    barrier: str | None = None
    chunk_bytes: int | None = None
    max_message_bytes: int | None = None
    grace_s: float | None = None
    is_standby: bool | None = None

    @property
    def needed(self):
        return self.min_agents or self.size


class Privacy(NamedTuple):
    colluders: int = 1
    shares_result: bool = False
    # Agents 1 to this are on the roster. With 0 there is none.
    roster_size: int = 0
    min_agents: int | None = None
    group_size: int | None = None

    def groups(self, size):
        """Those of agents 1 to `size`. Any that are left over belong to the first."""
        each = self.group_size or self.colluders + 2
        ends = range(size, each - 1, -each)
        return [set(range(end - each + 1 if end >= 2 * each else 1, end + 1)) for end in ends]


class AgentSettings(NamedTuple):
    timeout_s: float = 30
    join_timeout_s: float = 300
    listens: bool = False
    privacy: Privacy | None = None
    forever: bool = False
    has_steps: bool = True


class Input(NamedTuple):
    """The arguments of one call."""

    value: object
    operation: str = "average"
    weight: int | None = None
    exact: bool = False
    tag: str | int | None = None
    bound: float | None = None
    turn: int | tuple | None = None

    @property
    def contribution(self):
        return self[:-1]


class Outcome(NamedTuple):
    """How a call ended. `members` is set if its input is known to be in a committed average."""

    number: int | None
    members: str | None
    result: object
    error: Exception | None
    # Where turns are named: those of its verdict.
    epoch: str | None = None
    turn: int | tuple | None = None

    @property
    def is_counted(self):
        return self.error is None or is_a(self.error, "AlreadyCountedError")


class Published(NamedTuple):
    """A result as the coordinator's owner gets it."""

    number: int
    average: object
    members: tuple
    agents: dict
    summarised: bool
    seconds: float
    time: float | None = None
    withheld: bool = False
    turn: int | tuple | None = None


class Output(NamedTuple):
    """The first five hold what is new since the last output. The rest say how things stand."""

    messages: list  # Of (receiver, payload).
    log: list
    outcomes: list
    results: list
    writes: list  # For the process's state folder. Only the adapters look inside one.
    wanted_links: tuple  # The peers, and the coordinator's incarnation.
    error: Exception | None
    is_gone: bool
    # On the machine's own clock. Any input may bring it forward.
    tick_at: float


def is_a(error, name):
    return any(kind.__name__ == name for kind in type(error).__mro__)


def name_of(error):
    return error and type(error).__name__
