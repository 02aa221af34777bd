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
async def library_ring(url, size, each=lambda id: {}, **rules):
    """`each` gives an agent's own keywords. The list of agents has a `coordinator`."""
    async with Coordinator(size, broker=url, **rules) as hub, contextlib.AsyncExitStack() as stack:
        agents = _Agents(Agent(id, broker=url, **each(id)) for id in range(1, size + 1))
        agents.coordinator = hub
        for agent in agents:
            await stack.enter_async_context(agent)
        yield agents


class _Agents(list):
    coordinator = None


@contextlib.asynccontextmanager
async def agents_of(url, *ids, **keywords):
    async with contextlib.AsyncExitStack() as stack:
        yield [await stack.enter_async_context(Agent(id, broker=url, **keywords)) for id in ids]


def together(*calls):
    """Each call's result, or its error."""
    return asyncio.gather(*calls, return_exceptions=True)
