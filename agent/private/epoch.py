"""An epoch of a private ring: the checks on its welcome and on each input, and the masks."""

import functools
import weakref

from ...algorithm.masks import BoundedMean, Mask, TwoPlans, WideSeats, bounded_sum, mask_partners
from ...algorithm.plan import Rounds, Seats
from ...protocol.errors import RefusedError
from ...protocol.groups import Groups, fewest_private
from ...protocol.machine import Context
from ...protocol.messages import SignedKey, Welcome
from ...protocol.text import name_agents, pack_ids, unpack_ids
from ...protocol.turns import Turn
from ...values.contribution import Contribution
from ..core.epoch import Epoch
from ..core.record import PrivateRecord
from .keys import Keyring, PairKeys, differing_line
from .policy import PrivacyPolicy

_SUSPECT = "; suspect the hub"
_REGROUPED = (
    "so totals from before and after could give an input away; add or remove only whole groups, "
    "or to allow this, run the ring once with --group-size 1"
)


def refusal_by(agent: int, reason: str, at_fault: tuple[int, ...] = ()) -> RefusedError:
    message = f"agent {agent} is private, and will not take part: {reason}"
    return RefusedError(message, agents=at_fault or (agent,), field="private")


class PrivateEpoch(Epoch):
    """Raises RefusedError for a welcome that the agent must not obey."""

    trusts_early_chunks = False
    freezes_inputs = True

    def __init__(
        self, context: Context, welcome: Welcome, policy: PrivacyPolicy, keyring: Keyring
    ) -> None:
        self._context, self._agent = context, keyring.own.id
        self._policy, self._refusal = policy, functools.partial(refusal_by, self._agent)
        self._check_welcome(welcome, policy)
        super().__init__(welcome)
        # With no roster, the ring is as the hub says, and `keep_group` holds it to its word.
        self._ids = policy.roster or self.ring_ids or self.members
        if not set(self._ids).issuperset(self.members):
            raise self._refusal(f"its members are not all on the ring{_SUSPECT}")
        self._groups, place = Groups(self._ids, policy.group_size), welcome.place
        # A sync may have partial groups, so they refuse only an input, and not the epoch.
        self._strays = set(self.members).difference(self._groups.whole(self.members))
        if self.schedule.ring.doubled and place.colors[0] == place.colors[1]:
            raise self._refusal(f"both its links have one colour{_SUSPECT}")
        places = mask_partners(place.index, place.size, welcome.rules.colluders)
        maskers = {self.members[at - 1] for at in places}
        partners = set(map(self.partner_at, self.schedule.small.partners(place.index)))
        self.pairs = {
            peer: self._pair(peer, policy, keyring) for peer in sorted(maskers | partners)
        }
        self._maskers = [self.pairs[peer] for peer in maskers]
        self._last_masked = -1
        self.trusts_history = policy.roster is None

    def _check_welcome(self, welcome: Welcome, policy: PrivacyPolicy) -> None:
        members, place = unpack_ids(welcome.members), welcome.place
        colluders = welcome.rules.colluders
        if colluders < policy.colluders:
            raise self._refusal(f"the ring guards against too few colluders{_SUSPECT}")
        if len(members) != place.size or members[place.index - 1 :][:1] != (self._agent,):
            raise self._refusal(f"its place does not follow from the members{_SUSPECT}")
        if policy.roster and (strangers := tuple(a for a in members if a not in policy.roster)):
            raise self._refusal(f"its roster lacks {name_agents(strangers)}", strangers)
        if len(members) < (least := fewest_private(colluders)):
            raise self._refusal(
                f"with --colluders {colluders} a ring needs {least} members, and this one "
                f"has {len(members)}"
            )
        if len(members) < policy.needed:
            absent = tuple(sorted(set(policy.roster or ()).difference(members)))
            without = f", without {name_agents(absent)}" if absent else ""
            raise self._refusal(
                f"it needs {policy.needed} members, and the ring has {len(members)}{without}; its "
                "own --min-agents can allow fewer",
                absent,
            )
        if (place.pre, place.post) != (members[place.index - 2], members[place.index % place.size]):
            raise self._refusal(f"its neighbours do not follow from the members{_SUSPECT}")

    def _pair(self, peer: int, policy: PrivacyPolicy, keyring: Keyring) -> PairKeys:
        welcome, rules = self.welcome, self.welcome.rules
        unusable = f"it was given no usable key for agent {peer}{_SUSPECT}"
        if not (key := next((key for key in welcome.place.keys if key.id == peer), None)):
            raise self._refusal(unusable, (peer,))
        if policy.roster and not keyring.is_signed_by(key, policy.roster[peer]):
            raise self._refusal(
                f"the key of agent {peer} is not signed by its identity on the roster; check that "
                "agent's --identity, and if it is right, suspect the hub",
                (peer,),
            )
        self._check_policy(key, policy, keyring.own)
        # The keys depend on all that decides who adds which mask, and where a chunk belongs.
        context: list[object] = [welcome.epoch, welcome.members, rules.colluders]
        context += [rules.schedule, rules.topology, rules.chunk_bytes]
        context += [welcome.number, welcome.job.steps, pack_ids(self._ids)]
        try:
            return keyring.pair_keys(key, welcome.term, context)
        except ValueError:
            raise self._refusal(unusable, (peer,)) from None

    def _check_policy(self, key: SignedKey, policy: PrivacyPolicy, own: SignedKey) -> None:
        """A laxer member would also average without this agent, and the two totals expose it."""
        both = (own.id, key.id)
        if own.roster and key.roster and own.roster != key.roster:
            line = differing_line(own.roster, key.roster)
            where = f"the line of agent {line}" if line else "several lines"
            raise self._refusal(
                f"its roster and that of agent {key.id} differ in {where}; give every agent the "
                "same file",
                both,
            )
        if key.needs < policy.minimum:
            raise self._refusal(
                f"it needs {policy.minimum} members, but agent {key.id} would average with "
                f"{key.needs}, and totals with and without it would give its input away; give "
                "both the same --min-agents",
                both,
            )
        if key.group_size != own.group_size and not policy.needs_all:
            raise self._refusal(
                f"its groups are of {own.group_size}, and those of agent {key.id} of "
                f"{key.group_size}; give both the same --colluders, or the same --group-size",
                both,
            )

    def keep_group(self, sent: PrivateRecord) -> None:
        """Raises RefusedError if this agent has had other agents in its group before."""
        before = dict(sent.group)
        group = self._groups.of(self._agent) if self._groups.size > 1 else ()
        if group and before and set(group) != before.keys():
            change = f"its group was {name_agents(before)} and would now be {name_agents(group)}"
            raise self._refusal(f"{change}, {_REGROUPED}")
        # With no roster it knows no identities, and keeps any that it has known.
        roster = self._policy.roster
        present = {mate: roster[mate].hex() if roster else before.get(mate, "") for mate in group}
        known = {mate: identity for mate, identity in before.items() if identity}
        if replaced := [mate for mate in group if mate in known and known[mate] != present[mate]]:
            change = f"its roster has a new identity for {name_agents(replaced)} of its group"
            raise self._refusal(f"{change}, {_REGROUPED}")
        sent.group = tuple(present.items())

    def check_missed(self, averages: int) -> None:
        """Otherwise a hub could move this agent on, so that its call met the others' next one."""
        if averages > 0 and self._policy.needs_all:
            raise self._refusal(
                "it needs every agent in every average, but the ring has gone on without it; its "
                "own --min-agents can allow that"
            )

    def admit(
        self, contribution: Contribution, number: int, turn: Turn | None, record: PrivateRecord
    ) -> str | None:
        if refusal := self._note_input(contribution, number, turn, record):
            self._context.log(f"this private agent withdraws, since {refusal}", "WARNING")
        return refusal

    def _note_input(
        self, given: Contribution, number: int, turn: Turn | None, sent: PrivateRecord
    ) -> str | None:
        """Record that the input goes to these members now, or else say why it must not.

        Whoever learns the totals of one input in two sets of members learns the share of the agents
        by which the sets differ. That is harmless if they differ by whole groups. With a group size
        of 1, an input goes to one set only.

        Each turn gets one input at most. Only the latest input matters for that: turns must rise,
        and an earlier call cannot come again.
        """
        policy, members = self._policy, self.members
        if self._strays:
            return f"the groups of {name_agents(self._strays)} are not whole among the members"
        if sent.latest is None or sent.latest() is not given:
            if turn and turn <= sent.turn:
                return f"it has already sent an input for {sent.turn}"
            if turn is None and number <= sent.number:
                return f"it has already sent an input for average {sent.number}"
            sent.latest = weakref.ref(given)
            sent.members, sent.number, sent.turn = members, number, turn or sent.turn
        elif turn is None and policy.roster is not None and number != sent.number:
            return f"its input was sent for average {sent.number}, and may count only there"
        elif policy.group_size == 1 and members != sent.members:
            return f"its input has gone to {name_agents(sent.members)}, and the members differ"
        return None

    def begin(self, contribution: Contribution, number: int, digest: bytes) -> tuple[Rounds, Seats]:
        if number <= self._last_masked or not contribution.is_private:
            raise RuntimeError("an input was about to go out with a used mask, or with none")
        self._last_masked = number

        def masks(purpose: bytes) -> list[Mask]:
            """Two agents whose values differ in form or turn get unrelated ones."""
            return [keys.mask(number, digest + purpose) for keys in self._maskers]

        place, plan = self.welcome.place.index, self.schedule.plan(*contribution.extent)
        if (bound := contribution.hidden_bound) is None:
            return plan, WideSeats(plan, place, contribution.wide_lanes(), masks)
        start, count = contribution.start, contribution.count
        if contribution.spec.operation == "sum":
            return plan, bounded_sum(plan, place, start.lanes[:count], bound, masks)
        plans = TwoPlans(self.schedule.plan(contribution.spec.weights, True), plan)
        return plans, BoundedMean(plans, place, start.lanes, count, bound, masks)
