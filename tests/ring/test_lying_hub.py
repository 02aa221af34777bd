"""A hub that lies to agents with a roster. Each lie ends in the right result or a named error."""

import json
from collections import Counter

import pytest
from msgspec.structs import asdict, replace

from ringavg import AlreadyCountedError, InputError, RefusedError, RingError
from ringavg.agent.core import Outcome
from ringavg.agent.private.keys import Keyring, PairKeys
from ringavg.agent.private.policy import PrivacyPolicy
from ringavg.protocol.faults import Fault
from ringavg.protocol.fields import to_json
from ringavg.protocol.machine import Failed
from ringavg.protocol.messages import Place, Report, Rules, Span, State, Verdict, Welcome
from ringavg.protocol.turns import Turn
from ringavg.protocol.wire import decode, encode
from ringavg.transport.identities import read_keys
from ringavg.values.contribution import Contribution
from support.inmemory import MemoryRing
from support.rings import library_ring, together
from support.wiretap import is_sealed

SIZE = 5
_PART_WITH = dict.fromkeys(Place.__struct_fields__, "place")
_PART_WITH |= dict.fromkeys(Rules.__struct_fields__, "rules") | {"steps": "job"}


@pytest.fixture(autouse=True)
def masks_used(monkeypatch):
    """No mask or nonce may serve twice.

    Masks are known by the first bytes of each read, and nonces by the key stream that they give.
    """
    masks, seals, real_mask, real_seal = Counter(), Counter(), PairKeys.mask, PairKeys.seal

    def mask(keys, number, purpose):
        is_added, read = real_mask(keys, number, purpose)

        def counted(size):
            masks[is_added, (stream := read(size))[:16]] += 1
            return stream

        return is_added, counted

    def seal(keys, payload):
        sealed = real_seal(keys, payload)
        stream = bytes(a ^ b for a, b in zip(payload[:16], sealed[19:35], strict=True))
        seals[stream] += 1
        return sealed

    monkeypatch.setattr(PairKeys, "mask", mask)
    monkeypatch.setattr(PairKeys, "seal", seal)
    yield masks
    assert max([*masks.values(), *seals.values()], default=1) == 1


@pytest.fixture
def ring(wiretap, keys):
    def start(**own):
        return library_ring(wiretap.url, SIZE, lambda id: keys(id) | own)

    return start


def changed(seen, **fields):
    """A field of a welcome's part is given by its own name."""
    message = json.loads(seen.payload)
    for name, value in fields.items():
        part = _PART_WITH.get(name) if message["kind"] == "welcome" else None
        (message[part] if part else message)[name] = value
    return to_json(message)


def lie_in_welcomes(wiretap, lie, to=None):
    def forge(seen):
        if type(seen.message) is Welcome and to in (None, int(seen.receiver)):
            return [changed(seen, **lie(seen.message))]
        return None

    wiretap.forge = forge


async def outcomes(agents, factor=1):
    return await together(*(agent.average(factor * agent.id**2) for agent in agents))


def assert_refused(errors, words):
    assert all(isinstance(error, RingError) for error in errors), errors
    assert any(type(error) is RefusedError and words in str(error) for error in errors), errors


@pytest.mark.parametrize("signature", ["the owner's", "none", "of another ring", "of another id"])
async def test_it_swaps_a_key(wiretap, ring, keys, signature):
    def lie(welcome):
        signer = 4 if signature == "of another id" else 2
        identity, _ = read_keys(signer, keys(signer)["identity"], keys(signer)["roster"])
        name = "elsewhere" if signature == "of another ring" else "default"
        policy = PrivacyPolicy(1, identity if signature.startswith("of") else None)
        forged = Keyring(signer, name, policy).own
        forged = asdict(forged) | {"id": 2}
        if signature == "the owner's":
            forged["signature"] = next(key.signature for key in welcome.place.keys if key.id == 2)
        return {"keys": [forged if key.id == 2 else asdict(key) for key in welcome.place.keys]}

    lie_in_welcomes(wiretap, lie, to=3)
    async with ring() as agents:
        assert_refused(await outcomes(agents), "the key of agent 2 is not signed")
    assert not [seen for seen in wiretap.seen if is_sealed(seen) and seen.sender == "3"]


async def test_it_replays_a_key_that_an_earlier_incarnation_signed(wiretap, ring):
    async with ring() as agents:
        assert await outcomes(agents) == [11] * SIZE
    old = next(s.message for s in wiretap.seen if type(s.message) is Welcome and s.receiver == "3")
    lie_in_welcomes(wiretap, lambda _: {"keys": [asdict(key) for key in old.place.keys]}, to=3)
    async with ring(timeout=5) as agents:
        assert_refused(await outcomes(agents), "cannot open the sealed messages")


@pytest.mark.slow
@pytest.mark.parametrize("at", [3, 11, 19, 60, -1])
async def test_it_flips_a_bit_in_one_message_of_each_link(wiretap, ring, at):
    links = set()

    def forge(seen):
        if not is_sealed(seen) or seen[1:3] in links:
            return None
        links.add(seen[1:3])
        damaged = bytearray(seen.payload)
        damaged[at] ^= 1
        return [bytes(damaged)]

    wiretap.forge = forge
    async with ring() as agents:
        assert await outcomes(agents) == [11] * SIZE
    assert len(links) == 2 * SIZE


async def test_it_flips_a_bit_in_every_message(wiretap, ring):
    wiretap.forge = lambda s: (
        [s.payload[:-1] + bytes([s.payload[-1] ^ 1])] if is_sealed(s) else None
    )
    async with ring(timeout=5) as agents:
        assert_refused(await outcomes(agents), "changed on the way")


async def test_it_replays_and_misdirects_all_that_it_has_seen(wiretap, ring):
    def forge(seen):
        earlier = [old.payload for old in wiretap.seen if is_sealed(old) and old[1:3] == seen[1:3]]
        other = next((old.payload for old in wiretap.seen[-2::-1] if is_sealed(old)), b"")
        return [*earlier[:-1], other, seen.payload] if is_sealed(seen) else None

    wiretap.forge = forge
    async with ring() as agents:
        for factor in (1, 2, 3):
            assert await outcomes(agents, factor) == [11 * factor] * SIZE


async def test_it_offers_an_estimate_in_the_clear(wiretap, ring):
    async with library_ring(wiretap.url, SIZE) as agents:
        await outcomes(agents, 1000)
    clear = {seen[1:3]: seen.payload for seen in wiretap.seen[::-1] if seen.payload[:2] == b"RA"}

    def forge(seen):
        epoch = [s.message.epoch for s in wiretap.seen if type(s.message) is Welcome][-1]
        if is_sealed(seen):
            return [
                clear[seen[1:3]][:4] + bytes.fromhex(epoch) + clear[seen[1:3]][12:],
                seen.payload,
            ]
        return None

    wiretap.forge = forge
    async with ring() as agents:
        assert await outcomes(agents) == [11] * SIZE


@pytest.mark.slow
@pytest.mark.parametrize("repeated", ["the term", "the number", "the epoch"])
async def test_it_repeats_an_epoch(wiretap, ring, repeated, masks_used):
    """It closes, comes back under the same name, and welcomes every agent once more."""
    welcomes = {}

    def forge(seen):
        if type(seen.message) is not State:
            return None
        if not (first := welcomes.pop(seen.topic, None)):
            reports = [s for s in wiretap.seen if type(s.message) is Report]
            ends = [(s.sender, s.message.position) for s in reports if s.message.position.final]
            running = {"epoch": ends[0][1].epoch, "term": 0, "number": 2, "released": 99}
            verdict = {"epoch": running["epoch"], "number": 2, "members": "1-5"}
            is_done = len({sender for sender, at in ends if at.number == 2}) == SIZE
            return [changed(seen, **running, verdict=verdict if is_done else None)]
        welcome, stamp = first.message, seen.message.stamp
        again = {"joins": welcome.joins + 2, "number": 1 if repeated == "the number" else 2}
        again["steps"] = again["number"] - 1
        again["term"] = welcome.term + (repeated != "the term")
        return [
            changed(seen, closed=True),
            changed(seen, to=welcome.to, stamp=stamp + 1),
            changed(first, **again),
        ]

    wiretap.lose(lambda seen: is_sealed(seen) and welcomes)
    async with ring() as agents:
        assert await outcomes(agents) == [11] * SIZE
        welcomes |= {s.topic: s for s in wiretap.seen if type(s.message) is Welcome}
        wiretap.forge = forge
        # Their second inputs go out and are lost, and each then asks the coordinator for news.
        wiretap.lose(
            lambda seen: (is_sealed(seen) and welcomes) or (welcomes and seen.receiver == "all")
        )
        calls = together(*(agent.average(2 * agent.id**2) for agent in agents))
        if repeated == "the epoch":
            # Under a new term that is harmless: new masks and keys, for the same average.
            assert await calls == [22] * SIZE
            assert len(masks_used) == 3 * 2 * SIZE
            wiretap.forge = lambda seen: None
        else:
            assert_refused(await calls, "gone back to an earlier term or average")


@pytest.mark.parametrize("has_called", [True, False])
@pytest.mark.parametrize("own", [{}, {"min_agents": 4}], ids=str)
def test_it_moves_an_agent_on_so_that_its_call_would_meet_a_later_one(keys, has_called, own):
    identities = {id: read_keys(id, keys(id)["identity"], keys(id)["roster"]) for id in range(1, 6)}
    ring = MemoryRing(SIZE, policy=lambda id: PrivacyPolicy(1, *identities[id], **own))
    if has_called:
        ring.act(1, "submit", Contribution(1, private=True), None)
    first = next(decode(p) for _, to, p in ring.sent if to == 1 and b'"welcome"' in p)
    elsewhere = Verdict(epoch="e" * 16, number=1, members="1-5")
    later = replace(first, term=first.term + 1, number=2, verdict=elsewhere)
    assert not [payload for to, payload in ring.act(1, "receive", 0, encode(later)) if to]
    if has_called:
        assert "may have been committed" in str(ring.told(1, Outcome)[0].error)
    else:  # An owner that allows fewer members allows that the ring goes on without this one.
        assert ("gone on without it" in str(ring.told(1, Failed))) == (not own)


class Cornered:
    """Agent 1 of a ring with a roster. It has sent an input, and now hears only from the test."""

    def __init__(self, keys):
        files = {id: read_keys(id, keys(id)["identity"], keys(id)["roster"]) for id in range(1, 6)}
        self.ring = ring = MemoryRing(SIZE, policy=lambda id: PrivacyPolicy(1, *files[id], 4))
        self.first = next(decode(p) for _, to, p in ring.sent if to == 1 and b'"welcome"' in p)
        assert self.call(1)

    def _sends(self, *event):
        """Whether the agent sends anything to a partner."""
        return any(to for to, _ in self.ring.act(1, *event))

    def call(self, value, tag=None):
        return self._sends("submit", Contribution(value, tag=tag, private=True), None)

    def welcome(self, later=1, number=1, **of_job):
        job = replace(self.first.job, **of_job)
        again = replace(self.first, term=self.first.term + later, number=number, job=job)
        return self._sends("receive", 0, encode(again))

    def state(self, **lies):
        own = {name: getattr(self.first, name) for name in ("coordinator", "epoch", "number")}
        own["job"] = self.first.job.id
        return self._sends("receive", 0, encode(State(stamp=10**9, **own | lies)))

    @property
    def errors(self):
        return [type(outcome.error) for outcome in self.ring.told(1, Outcome)]


async def test_it_welcomes_all_to_average_0(wiretap, ring):
    """That number means "none yet", so the next welcome could carry an input to any other."""
    lie_in_welcomes(wiretap, lambda _: {"number": 0})
    async with ring() as agents:
        assert_refused(await outcomes(agents), "gone back to an earlier term or average")
    assert not [seen for seen in wiretap.seen if is_sealed(seen)]


def test_it_announces_a_fault_and_then_a_new_number(keys):
    agent, fault = Cornered(keys), Fault.withdrawn(2, "the hub says so")
    agent.state(fault=fault)
    elsewhere = Verdict(epoch="e" * 16, number=1, members="2-5")
    assert not agent.welcome(number=2, history=[Span(first=1, last=elsewhere)])
    assert agent.errors == [AlreadyCountedError]


def test_it_ends_a_call_early_to_get_another_input_for_the_same_average(keys):
    agent = Cornered(keys)
    agent.welcome(counted=True)
    agent.state(verdict=Verdict(epoch="e" * 16, number=9, members="1-5", turn=Turn((1,), True)))
    assert agent.errors == [InputError]
    assert not agent.call(2, tag="which replaces the spoilt count")
    assert not agent.welcome(later=2, counted=True)
    assert any("already sent an input for average 1" in line for line in agent.ring.log(1))


def without(absent):
    def lie(welcome):
        members = [agent for agent in range(1, SIZE + 1) if agent not in absent]
        index = members.index(welcome.place.index) + 1 if welcome.place.index in members else 1
        return {"members": ",".join(map(str, members)), "size": len(members), "index": index}

    return lie


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lie", "own", "to", "words"),
    [
        (without({5}), {}, None, "it needs 5 members, and the ring has 4, without agent 5"),
        (without({4, 5}), {"min_agents": 4}, None, "it needs 4 members"),
        (without({2, 3, 4, 5}), {"min_agents": 3}, 1, "needs 3 members"),
        (without({5}), {"min_agents": 4, "group_size": 1, "timeout": 5}, 2, "cannot open"),
        (lambda w: {"members": "1-6", "size": 6}, {}, None, "its roster lacks agent 6"),
        (lambda w: {"index": SIZE + 1 - w.place.index}, {}, None, "its place does not follow"),
        (lambda w: {"pre": w.place.post}, {}, 2, "its neighbours do not follow"),
        (lambda w: {"members": "1-3,5", "size": 5}, {"min_agents": 4}, 2, "does not follow"),
        (lambda w: {"colluders": 0}, {}, 2, "too few colluders"),
        (lambda w: {"colluders": 1}, {"colluders": 2}, None, "too few colluders"),
        (lambda w: {"colors": [1, 1]}, {}, 2, "one colour"),
        (lambda w: {"keys": []}, {}, 2, "no usable key"),
        (lambda w: {"chunk_bytes": 536}, {"timeout": 5}, 2, "cannot open"),
    ],
)
async def test_it_drops_adds_and_reorders_members_or_changes_the_rules(
    wiretap, ring, lie, own, to, words
):
    lie_in_welcomes(wiretap, lie, to)
    async with ring(**own) as agents:
        assert_refused(await outcomes(agents), words)


async def test_it_lists_the_members_out_of_order_or_names_others_in_the_verdict(wiretap, ring):
    def forge(seen):
        if type(seen.message) is Welcome:
            return [changed(seen, members="2,1,3-5"), seen.payload]
        if verdict := getattr(seen.message, "verdict", None):
            return [changed(seen, verdict=asdict(verdict) | {"members": "1-2"})]
        return None

    wiretap.forge = forge
    async with ring() as agents:
        assert await outcomes(agents) == [11] * SIZE
        assert {agent.members for agent in agents} == {(1, 2, 3, 4, 5)}
