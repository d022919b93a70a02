"""`ssrjax check`."""

import functools
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import ssrjax
from ssrjax._cli import output
from ssrjax._cli.settings import configure
from ssrjax._cli.trials import TRIALS, Trial
from ssrjax._core.compiling import host, overlapped

_COPIES = 8
"""Of each batch, to fill an accelerator."""
_ON_FURTHER_DEVICES = 2
"""How many of the trials a second accelerator gets. Each device compiles its own programs."""


def run(json: bool) -> None:
    configure()
    others = accelerators()
    rows = list(_rows(others))
    cores = f"CPU, as {len(jax.local_devices(backend='cpu'))} devices" if host().platform == "cpu" else "none"
    devices = {"cpu": cores} | {str(device): device.device_kind for device in others}
    failed = [f"{row['work']} on {row['device']}" for row in rows if not row["passed"]]
    if json:
        output.print_json({"jax": jax.__version__, "devices": devices, "results": rows, "passed": not failed})
    else:
        _print(devices, rows, bool(others))
    if failed:
        sys.stdout.flush()
        raise ValueError(f"The check failed for {', '.join(failed)}.")


def accelerators() -> list[jax.Device]:
    return [device for device in jax.local_devices() if device.platform != "cpu"]


class _Started(NamedTuple):
    trial: Trial
    found: np.ndarray
    seconds: float


def _rows(others: list[jax.Device]) -> Iterator[dict[str, Any]]:
    """The first calls overlap, since they mostly compile. The later ones are timed one at a time."""
    jobs = [
        (name, place)
        for index, name in enumerate(TRIALS)
        for place in ["cpu"] * (host().platform == "cpu") + others[: None if index < _ON_FURTHER_DEVICES else 1]
    ]
    on_cpu: dict[str, np.ndarray] = {}
    for (name, place), started in zip(jobs, overlapped([functools.partial(_start, *job) for job in jobs]), strict=True):
        row = {"work": name, "device": str(place)}
        if isinstance(started, str):
            yield row | {"passed": False, "problem": started}
            continue
        with jax.default_device(place):
            measured = _measure(started, on_cpu.get(name))
        yield row | measured
        if place == "cpu":
            on_cpu[name] = started.found


def _start(name: str, place: jax.Device | str) -> _Started | str:
    """A trial after its first call, or what went wrong."""
    try:
        with jax.default_device(place):
            trial = TRIALS[name](1 if place == "cpu" else _COPIES)
            return _Started(trial, *_timed(trial))
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        return str(error)


def _timed(trial: Trial) -> tuple[np.ndarray, float]:
    begin = time.perf_counter()
    result = jax.block_until_ready(trial.call())
    seconds = time.perf_counter() - begin
    return np.ravel(result), seconds


def _measure(started: _Started, on_cpu: np.ndarray | None) -> dict[str, Any]:
    trial, found, first = started
    error = _worst(found, trial.known)
    gap = None if on_cpu is None else _worst(found[: len(on_cpu)], on_cpu)
    times = {"first_call_seconds": first, "per_second": trial.problems / min(_timed(trial)[1] for _ in range(2))}
    passed = error <= trial.tolerance and (gap is None or gap <= trial.rounding)
    return {"error": error, "tolerance": trial.tolerance, "beside_cpu": gap, **times, "passed": passed}


def _worst(found: np.ndarray, expected: np.ndarray | float) -> float:
    return float(np.max(np.abs(found / expected - 1)))


def _print(devices: dict[str, str], rows: list[dict[str, Any]], has_accelerator: bool) -> None:
    formats = {
        "error": ".0e",
        "tolerance": ".2g",
        "beside_cpu": ".0e",
        "first_call_seconds": ".1f",
        "per_second": ",.0f",
    }
    header = ["work", "device", "error", "allowed", "beside CPU", "first call, s", "per second", "result"]
    cells = [
        [
            row["work"],
            row["device"],
            *("" if row.get(key) is None else format(row[key], spec) for key, spec in formats.items()),
            "ok" if row["passed"] else "FAILED",
        ]
        for row in rows
    ]
    output.print_blocks(
        "\n".join([f"ssrjax {ssrjax.__version__} on JAX {jax.__version__}", *map(": ".join, devices.items())]),
        (header, cells),
        "\n".join(f"{row['work']} on {row['device']}: {row['problem']}" for row in rows if "problem" in row),
        "Each error is the worst relative one, beside known values.",
        not has_accelerator and "JAX sees no GPU. If this machine has one, install ssrjax[cuda12] or ssrjax[cuda13].",
    )
