"""Averages the latest reading once a period, and stands aside while there is none or it is old."""

import asyncio
import contextlib
import logging
import math
import re

from ..agent.sensor import SensorAgent
from ..protocol.errors import InputError
from ..settings.agent import AgentSettings
from ..settings.inputs import DEFAULT_MAX_AGE_S, SensorSettings
from .inbox import Inbox
from .job import Job, until_first
from .latest import Latest, Reading
from .reader import Reader
from .sources import check_topic_is_private, from_lines, from_topic

logger = logging.getLogger("ringavg")


async def average_periodically(
    job: Job, agent: SensorAgent, sensor: SensorSettings, reader: Reader, ring: AgentSettings
) -> None:
    if agent.is_private and sensor.topic is not None:
        check_topic_is_private(sensor, ring)
    latest = Latest(reader, job.check)
    inbox = Inbox(latest)
    source = from_lines(inbox) if sensor.topic is None else from_topic(inbox, sensor, ring)

    async def take_part() -> None:
        async with source as feeding:
            feeding.add_done_callback(lambda _: latest.end())
            await job.while_on_ring(_Periods(job, agent, sensor, latest, feeding).run)
            if feeding.done():
                feeding.result()

    await until_first(take_part(), inbox.keep_parsing())
    if not latest.has_had_reading:
        raise InputError("standard input ended without a value; check what feeds it")


class _Periods:
    def __init__(
        self,
        job: Job,
        agent: SensorAgent,
        sensor: SensorSettings,
        latest: Latest,
        feeding: asyncio.Future[None],
    ) -> None:
        assert sensor.every
        self._job = job
        self._agent = agent
        self._every_s = sensor.every
        self._max_age_s = sensor.max_age_s
        self._latest = latest
        self._feeding = feeding
        self._loop = asyncio.get_running_loop()
        self._is_fresh = asyncio.Event()
        # The latest reading that the agent was told of.
        self._noted: Reading | None = None
        # During a call: the oldest reading that may be its input, and when the call was made.
        self._input: Reading | None = None
        self._called_at = 0.0
        self._logged_reason: str | None = None

    async def run(self) -> None:
        await until_first(self._repeat(), self._watch())

    async def _repeat(self) -> None:
        loop, latest, every_s = self._loop, self._latest, self._every_s
        due, taken = loop.time(), None
        while not latest.has_ended or latest.reading is not taken:
            self._review()
            if not self._is_fresh.is_set():
                await self._is_fresh.wait()
                continue
            taken = self._input = latest.reading
            assert taken
            self._called_at = loop.time()
            if printed := await self._job.try_average(taken.value, is_periodic=True):
                self._job.out.print_or_drop(printed, "results")
            self._input = None
            # After a long wait for the ring, start a new period rather than catch up. If readings
            # expire soon, do so after a short one too: that brings the agents' calls into step.
            slack_s = every_s / 10 if self._max_age_s < DEFAULT_MAX_AGE_S else every_s
            due = due + every_s if loop.time() < due + slack_s else loop.time() + every_s
            await asyncio.wait((self._feeding,), timeout=due - loop.time())
            if latest.reading is not taken:
                await asyncio.sleep(due - loop.time())

    async def _watch(self) -> None:
        """Reviews each reading as it comes and as it expires. Ends once none can be fresh again."""
        latest = self._latest
        while True:
            latest.changed.clear()
            self._review()
            if latest.has_ended and not self._is_fresh.is_set():
                return
            left = [self._left_s(reading) for reading in (latest.reading, self._input)]
            wait_s = min((s for s in left if 0 < s < math.inf), default=None)
            # A reading may expire between the review and here.
            if self._is_fresh.is_set() and left[0] <= 0:
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await latest.changed.wait()

    def _left_s(self, reading: Reading | None) -> float:
        """For how much longer it may be averaged."""
        if reading is None:
            return 0.0
        return math.inf if self._max_age_s == math.inf else self._max_age_s - reading.age_s

    def _review(self) -> None:
        reading = self._latest.reading
        if reading is None or self._left_s(reading) <= 0:
            self._stand_aside(reading)
            return
        # A call that waits for the others' period must not keep an input that has since expired.
        # Standing aside for an instant starts it over. A longer wait ends in a new start anyway,
        # but a private input that has been sent is frozen, and would count even then.
        is_short = self._loop.time() < self._called_at + 2 * self._every_s
        is_waiting = self._input and (is_short or self._agent.is_private)
        starts_over = not self._is_fresh.is_set()
        if is_waiting and self._left_s(self._input) <= 0:
            self._agent.stand_aside()
            starts_over = True
        if starts_over or reading is not self._noted:
            age_s = reading.age_s if reading.age_s < math.inf else None
            self._agent.note_reading(reading.value, age_s=age_s, **self._job.keywords)
            self._noted = reading
        if starts_over and self._input:
            self._input = reading
        if self._logged_reason:
            logger.info("taking part, with a fresh reading")
        self._logged_reason = None
        self._is_fresh.set()

    def _stand_aside(self, reading: Reading | None) -> None:
        self._is_fresh.clear()
        if reading is None:
            reason = self._latest.lack
        elif reading.age_s == math.inf:
            reason = "the reading is a retained one, of unknown age"
        else:
            oldest = self._latest.oldest_field or "the reading"
            reason = f"{oldest} is over {self._max_age_s:g} s old"
        self._agent.stand_aside(reason)
        # Only the words are compared, since a broken probe may send another number each time.
        if not self._logged_reason or _words(reason) != _words(self._logged_reason):
            self._logged_reason = reason
            logger.warning("standing aside: %s", reason)


def _words(reason: str) -> list[str]:
    return re.findall("[a-z]{2,}", reason)
