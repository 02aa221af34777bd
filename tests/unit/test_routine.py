"""The quick way to read a release or a commit, against pydantic's."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter

from ringavg.protocol.addresses import ALL
from ringavg.protocol.messages import State
from ringavg.protocol.routine import routine_state
from ringavg.protocol.wire import Rejected, decode, encode
from support.inmemory import MemoryRing

by_pydantic = TypeAdapter(State).validate_json


def broadcasts_of_one_average():
    ring = MemoryRing(4)
    ring.sent.clear()
    ring.reduce([1, 2, 3, 4])
    return [payload for _, to, payload in ring.sent if to == ALL]


RELEASE, COMMIT = broadcasts_of_one_average()


@pytest.mark.parametrize("payload", [RELEASE, COMMIT], ids=["release", "commit"])
def test_what_the_coordinator_sends_is_read_the_quick_way(payload):
    state = routine_state(payload)
    assert state == by_pydantic(payload)
    assert encode(state) == payload


@settings(max_examples=2000)
@given(
    st.integers(len('{"v":1,"kind":"state",'), len(COMMIT)),
    st.integers(0, 3),
    st.text('0129acg-,".e} \n\xb2', max_size=3) | st.just("9" * 18),
)
def test_a_changed_commit_is_read_as_pydantic_reads_it_or_not_at_all(at, length, text):
    payload = COMMIT[:at] + text.encode("latin-1") + COMMIT[at + length :]
    try:
        state = routine_state(payload)
    except ValueError:
        with pytest.raises(ValueError, match="not ascending"):
            by_pydantic(payload)
    else:
        assert state is None or state == by_pydantic(payload)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"1-4"', b'"4,1"'),
        (b'"1-4"', b'"0-4"'),
        (b'"number":1,', b'"number":01,'),
        (b'"number":1,', b'"number":%d,' % 2**63),
        (b"}}", b"}}}"),
    ],
)
def test_a_commit_that_is_not_valid_is_rejected(old, new):
    with pytest.raises(Rejected):
        decode(COMMIT.replace(old, new))


def test_a_verdict_of_another_epoch_keeps_its_own():
    start, _, rest = COMMIT.rpartition(decode(COMMIT).epoch.encode())
    assert decode(start + b"f" * 16 + rest).verdict.epoch == "f" * 16 != decode(COMMIT).epoch
