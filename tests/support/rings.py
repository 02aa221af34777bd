"""Rings of real processes, and of library agents on the test's own event loop."""

import asyncio
import contextlib

from ringavg.agent import Agent
from ringavg.coordinator import Coordinator


class ProcessRing:
    def __init__(self, ringavg, url, *flags):
        self._ringavg = ringavg
        self.flags = ("--broker", url, "--json", *flags)

    def coordinator(self, size, *flags):
        return self._ringavg("coordinator", "--size", size, *self.flags, *flags)

    def agent(self, id, value=None, *flags):
        source = ("--stdin",) if value is None else ("--value", value)
        return self._ringavg("agent", "--id", id, *source, *self.flags, *flags)

    def agents(self, *values):
        return [self.agent(id, value) for id, value in enumerate(values, 1)]

    async def status(self):
        return (await self._ringavg("status", *self.flags).exits()).lines[0]


async def all_print(processes, *averages):
    """Each process ends well, having printed just these averages, to within rounding."""
    for process in processes:
        await process.exits()
        printed = [line["average"] for line in process.lines]
        assert len(printed) == len(averages), printed
        assert all(abs(p - a) <= 1e-14 * abs(a) for p, a in zip(printed, averages, strict=True))


@contextlib.asynccontextmanager
async def library_ring(url, size, **rules):
    async with Coordinator(size, broker=url, **rules), contextlib.AsyncExitStack() as stack:
        yield [await stack.enter_async_context(Agent(i, broker=url)) for i in range(1, size + 1)]


def together(*calls):
    """Each call's result, or its error."""
    return asyncio.gather(*calls, return_exceptions=True)
