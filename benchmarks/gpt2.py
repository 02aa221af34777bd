"""A real model among three agents, and the largest value that a call takes."""

import asyncio
import functools
import importlib.util
import time
from typing import Any

import numpy as np

import ringavg

from .report import figure, heading, row, target

_MOST_NUMBERS = 250_000_000


def _train_nothing(precision: str, agent: ringavg.BlockingAgent) -> tuple[int, float, float]:
    """Each agent scales the published weights by its id, so the mean is twice them."""
    import torch
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    torch.set_num_threads(1)
    path = hf_hub_download("openai-community/gpt2", "model.safetensors")
    own = {name: tensor * agent.id for name, tensor in load_file(path).items()}
    agent.average(0.0)
    began = time.perf_counter()
    mean = agent.average(own, precision=precision)
    seconds = time.perf_counter() - began
    errors = (
        (mean[name] * agent.id / 2 - t).abs().max() / t.abs().max() for name, t in own.items()
    )
    return sum(tensor.numel() for tensor in own.values()), seconds, float(max(errors))


def real_model() -> None:
    if not all(map(importlib.util.find_spec, ("torch", "huggingface_hub", "safetensors"))):
        return
    heading("GPT-2, 3 agents", "numbers", "seconds", "largest error, over its tensor's largest")
    for precision in ("float32", "bfloat16", "int8"):
        found = ringavg.launch(functools.partial(_train_nothing, precision), 3, fast=True)
        count, seconds, error = np.max(found, axis=0)
        row([precision, f"{count:,.0f}", figure(seconds), f"{error:.1g}"])


def _largest(call: str, agent: ringavg.BlockingAgent) -> tuple[float, float]:
    """The call's seconds, and the longest that the agent's event loop stood still meanwhile."""
    gaps = [0.0]

    async def watch() -> None:
        while True:
            before = time.perf_counter()
            await asyncio.sleep(0.01)
            gaps.append(time.perf_counter() - before)

    own = np.full(_MOST_NUMBERS, agent.id, np.float32)
    agent.average(0.0, turn=0)
    loop: Any = agent._running
    watching, began = asyncio.run_coroutine_threadsafe(watch(), loop[0]), time.perf_counter()
    if call == "sync":
        result, expected = agent.sync(own, turn=1)[1], 1.0
    else:
        result, expected = agent.average(own, precision=call, turn=1), 1.5
    seconds = time.perf_counter() - began
    watching.cancel()
    if not abs(result[::1009] - expected).max() < 1e-5:
        raise SystemExit("a result is wrong")
    return seconds, max(gaps)


def largest() -> None:
    for call in ("float32", "int8", "sync"):
        seconds, gap_s = np.max(ringavg.launch(functools.partial(_largest, call), 2, fast=True), 0)
        case = (
            f"250 million numbers, {call}, {figure(seconds)} s in all: the loop's longest pause, s"
        )
        target(case, [gap_s], most=1)
