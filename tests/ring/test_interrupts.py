"""A call takes its turn wherever it is interrupted or cancelled.

Both agents give each step its own number, so any other result is a mean of two steps.
"""

import asyncio
import contextlib
import functools
import gc
import itertools
import sys

import numpy as np
import pytest

from ringavg import (
    Agent,
    AgentLeftError,
    AlreadyCountedError,
    BlockingAgent,
    Coordinator,
    InputError,
    RingError,
    WithdrawnError,
)
from ringavg.agent.core import AgentMachine
from support import until
from support.rings import library_ring, together

# The tracer interrupts a line before it runs, so at line 1 nothing of the call has happened yet.
FIRST_LINE = 2


class Interrupt:
    """Raises KeyboardInterrupt on the `line`-th line that runs below the frame that enters it."""

    def __init__(self, line):
        self.lines_left = line

    def __enter__(self):
        self._caller = sys._getframe(1)
        gc.disable()  # Python ignores an error in the clean-up of some other object.
        sys.settrace(self._on_call)
        return self

    def __exit__(self, *exception):
        sys.settrace(None)
        gc.enable()

    @property
    def has_landed(self):
        return self.lines_left == 0

    def _on_call(self, frame, event, argument):
        if frame.f_code.co_filename == __file__:
            return None
        while frame and frame is not self._caller:
            frame = frame.f_back
        return frame and self._on_line

    def _on_line(self, frame, event, argument):
        if event == "line":
            self.lines_left -= 1
            if self.has_landed:
                raise KeyboardInterrupt
        return self._on_line


@contextlib.asynccontextmanager
async def blocking_pair(url):
    """A blocking agent, and a partner on the test's loop."""
    async with Coordinator(2, broker=url), Agent(2, broker=url) as partner:
        agent = BlockingAgent(1, broker=url)
        await asyncio.to_thread(agent.__enter__)
        try:
            yield agent, partner
        finally:
            await asyncio.to_thread(agent.__exit__, KeyboardInterrupt, KeyboardInterrupt(), None)


def attempt(line, call, *arguments, **keywords):
    """The call's result or error, and whether it ran long enough to be interrupted."""
    with Interrupt(line) as interrupt:
        try:
            return call(*arguments, **keywords), interrupt.has_landed
        except (KeyboardInterrupt, RingError) as error:
            return error, interrupt.has_landed


FORMS = {"number": float, "array": lambda step: {"w": np.full(2, step)}}


def number_in(result):
    return result["w"][0] if isinstance(result, dict) else result


async def goes_on(call, value):
    """As a loop that repeats a failed step: the errors that it has met, and how the step ended."""
    errors = []
    while True:
        (outcome,) = await together(call(value))
        if not isinstance(outcome, AlreadyCountedError | WithdrawnError):
            return errors, outcome
        errors.append(outcome)


async def two_steps(agent, first, second):
    """The agent moves on from the first step. It may learn of the other's only at the second."""
    return (await together(agent.average(first)))[0], *await goes_on(agent.average, second)


def is_in_step(own, theirs, first, second):
    """Both have the second step's result. If the first counted, each had one error on the way."""
    (errors, result), (before, their_errors, their_result) = own, theirs
    if errors:
        (error,), (their_error,) = errors, their_errors
        assert number_in(error.result) == first and type(their_error) is WithdrawnError
    assert isinstance(before, WithdrawnError) or number_in(before) == first
    return (result, their_result, len(their_errors)) == (second, second, len(errors))


@pytest.mark.slow
@pytest.mark.parametrize("form", [*FORMS, "refused", "skipped"])
async def test_a_blocking_call_takes_its_turn_on_every_line(embedded, form):
    async with blocking_pair(embedded.url) as (agent, partner):
        for line in itertools.count(FIRST_LINE):
            value, after = FORMS.get(form, float)(2 * line), 2.0 * line + 1
            call = (agent.skip, "") if form == "skipped" else (agent.average, value)
            call = (agent.average, "text") if form == "refused" else call
            others = asyncio.create_task(two_steps(partner, value, after))
            _, has_landed = await asyncio.to_thread(attempt, line, *call)
            own = await goes_on(functools.partial(asyncio.to_thread, agent.average), after)
            assert is_in_step(own, await others, 2 * line, after), line
            if not has_landed:
                break
    assert line > 10


async def test_a_retry_that_is_interrupted_on_any_line_counts_once(embedded):
    """The first try is interrupted on its last line, and so has been committed."""

    def three_tries(agent, step, last_line, line):
        outcome, _ = attempt(last_line, agent.average, float(step))
        assert isinstance(outcome, KeyboardInterrupt)
        outcome, has_landed = attempt(line, agent.average, float(step))
        if has_landed:
            outcome, _ = attempt(-1, agent.average, float(step))
        assert isinstance(outcome, AlreadyCountedError), (line, outcome)
        return outcome.result, has_landed

    def lines_of(agent, step):
        with Interrupt(-1) as interrupt:
            agent.average(float(step))
        return -1 - interrupt.lines_left

    async with blocking_pair(embedded.url) as (agent, partner):

        async def theirs(step):
            while True:
                with contextlib.suppress(WithdrawnError):
                    return await partner.average(float(step))

        for step in (-2, -1):
            last_line, _ = await asyncio.gather(
                asyncio.to_thread(lines_of, agent, step), theirs(step)
            )
        for line in itertools.count(FIRST_LINE):
            tries = asyncio.to_thread(three_tries, agent, line, last_line, line)
            (result, has_landed), other = await asyncio.gather(tries, theirs(line))
            assert (result, other) == (line, line)
            if not has_landed:
                break
    assert line > 10


@pytest.mark.slow
@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
async def test_an_async_call_takes_its_turn_on_every_line_or_ends_the_ring_by_name(
    mosquitto, skips
):
    """The state machine runs on the caller's thread, and is not trusted once it is cut short."""

    async def interrupted(agent, line):
        with contextlib.suppress(KeyboardInterrupt), Interrupt(line) as interrupt:
            agent.skip("") if skips else await agent.average(2.0 * line)
        return interrupt.has_landed

    lines, has_landed, endings = itertools.count(FIRST_LINE), True, 0
    while has_landed:
        async with library_ring(mosquitto.url, 2) as (agent, partner):
            await together(agent.average(0.0), partner.average(0.0))
            for line in lines:
                others = asyncio.create_task(two_steps(partner, 2.0 * line, 2.0 * line + 1))
                has_landed = await interrupted(agent, line)
                own, theirs = await goes_on(agent.average, 2.0 * line + 1), await others
                if isinstance(theirs[-1], AgentLeftError):
                    assert all("since it was interrupted" in str(end[-1]) for end in (own, theirs))
                    endings += 1
                    break
                assert is_in_step(own, theirs, 2 * line, 2 * line + 1), line
                if not has_landed:
                    break
    assert 0 < endings < line - 10


async def timed_out_at_once(call):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(call, 0)


async def closed(call):
    call.close()


def cancelled_after(passes):
    async def cancel(call):
        task = asyncio.create_task(call)
        for _ in range(passes):
            await asyncio.sleep(0)
        task.cancel()

    return cancel


@pytest.mark.slow
@pytest.mark.parametrize("stop", [timed_out_at_once, closed, *map(cancelled_after, range(4))])
async def test_a_call_that_is_stopped_before_or_as_it_starts_takes_its_turn(embedded, stop):
    async def one(agent):
        await stop(agent.average(2))
        return await goes_on(agent.average, 3)

    async with library_ring(embedded.url, 2) as agents:
        assert await together(*(agent.average(1) for agent in agents)) == [1, 1]
        assert is_in_step(*await asyncio.gather(one(agents[0]), two_steps(agents[1], 2, 3)), 2, 3)


async def test_a_call_that_is_never_awaited_takes_its_turn_and_a_mistyped_one_does_not(embedded):
    async with library_ring(embedded.url, 2) as (agent, partner):
        forgotten = agent.average(7)
        with pytest.raises(TypeError, match=r"average\(\) got an unexpected keyword"):
            agent.average(7, wieght=2)
        own, (first, _, second) = await together(agent.average(1), two_steps(partner, 7, 3))
        assert (own, type(first), second) == (2, WithdrawnError, 2)
        with pytest.raises(InputError, match="a later call has started first"):
            await forgotten


async def test_the_exit_withdraws_a_call_that_never_started(embedded):
    async with Coordinator(2, broker=embedded.url), Agent(2, broker=embedded.url) as partner:
        async with Agent(1, broker=embedded.url) as agent:
            await together(agent.average(1), partner.average(1))
            waiting = asyncio.create_task(partner.average(2))
            agent.average(2).close()
        with pytest.raises(RingError, match=r"agent 1 .*its call was cancelled"):
            await waiting


async def test_an_agent_that_runs_out_of_memory_fails_that_average_by_name(embedded):
    shortages = [MemoryError()]

    def on_round(done, estimates):
        if done == 1 and shortages:
            raise shortages.pop()

    async with library_ring(
        embedded.url, 4, lambda id: {"on_round": on_round} if id == 3 else {}
    ) as agents:
        errors = await together(*(agent.average(1) for agent in agents))
        assert {(type(error), str(error)) for error in errors} == {
            (WithdrawnError, "average 1: agent 3 withdrew, since it ran out of memory")
        }
        assert await together(*(agent.average(2) for agent in agents)) == [2] * 4


async def test_an_agent_that_runs_out_of_memory_elsewhere_tells_the_others(embedded, monkeypatch):
    def no_memory(*message):
        monkeypatch.undo()
        raise MemoryError

    async with library_ring(embedded.url, 2) as agents:
        await until(lambda: agents.coordinator.progress().is_formed)
        monkeypatch.setattr(AgentMachine, "receive", no_memory)
        errors = await together(*(agent.average(1) for agent in agents))
    assert {type(error) for error in errors} == {RingError, AgentLeftError}
    assert all("since it ran out of memory" in str(error) for error in errors)
