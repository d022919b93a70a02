"""Timing ssrjax beside its peers: interleaved, so that all meet the same machine."""

import ctypes
import ctypes.util
import dataclasses
import gc
import re
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np


@dataclasses.dataclass
class Runner:
    name: str
    run: Callable
    target: float | None = None
    """The least that its time over ssrjax's should be."""
    share: float = 1.0
    """Of the work, if it is too slow to do all. Its time is scaled up."""
    rtol: float | None = 1e-8
    """How well its answer must agree with ssrjax's, along the start of the last axis. None if `check` sees to it."""


@dataclasses.dataclass
class Race:
    title: str
    ours: Callable
    peers: list[Runner]
    rounds: int = 7
    check: Callable | None = None
    """Of all the answers, ssrjax's first. It may return a remark."""
    memory: bool = True
    """False if the work is done in another process."""


def _status(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10


def _peak(run):
    """How many MiB one call adds to the process's memory. Only Linux lets the peak be reset."""
    gc.collect()  # JAX lets go of an earlier call's NumPy arrays only now
    try:
        ctypes.CDLL(ctypes.util.find_library("c")).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError, TypeError):
        return np.nan
    before = _status("VmRSS")
    jax.block_until_ready(run())
    return _status("VmHWM") - before


def run_race(race, single, alone):
    """Print a table. `single` loosens the comparison to float32, and `alone` leaves the peers out."""
    runners = [Runner("ssrjax", race.ours), *([] if alone else race.peers)]
    times, answers = [[] for _ in runners], [None] * len(runners)
    for _ in range(1 + (2 if alone else race.rounds)):
        for i, runner in enumerate(runners):
            answers[i] = None  # or the last answer's memory would still be held
            begin = time.perf_counter()
            answers[i] = jax.block_until_ready(runner.run())
            times[i].append(time.perf_counter() - begin)
    for runner, answer in zip(runners[1:], answers[1:], strict=True):
        if runner.rtol is not None:
            ours = np.asarray(answers[0])[..., : np.shape(answer)[-1]]
            np.testing.assert_allclose(
                ours, answer, max(runner.rtol, 2e-3 * single), equal_nan=False, err_msg=runner.name
            )
    remark = race.check and not alone and race.check(*answers)
    print(f"\n{race.title}\n  {'':38}{'warm s':>9}{'first s':>9}{'peak MiB':>10}{'ratio':>9}{'target':>8}")
    for runner, (first, *warm) in zip(runners, times, strict=True):
        ratio = min(warm) / runner.share / min(times[0][1:])
        line = f"  {runner.name:38}{min(warm) / runner.share:9.3g}"
        line += (
            f"{first:9.3g}{_peak(runner.run) if race.memory else np.nan:10.0f}"
            if runner.share == 1
            else f"{f'from {runner.share:.2%}':>19}"
        )
        line += f"{ratio:9.3g}" + (
            f"{runner.target:8.4g}{'' if ratio >= runner.target else '  MISSED'}" if runner.target else ""
        )
        print(line, flush=True)
    if device := jax.devices()[0].memory_stats():
        print(f"  The device's peak so far is {device['peak_bytes_in_use'] / 2**20:.0f} MiB.")
    if remark:
        print(f"  {remark}")
