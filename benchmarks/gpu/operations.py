"""The time and the memory of each batched operation, on data that are on the default device.

python -m benchmarks.gpu.operations [OPERATION ...]

Each has a process of its own. As many as there are cores make their first calls together, and are then timed in turn.
"""

import argparse
import multiprocessing
import os
import time

import jax

import ssrjax
from ssrjax._core.settings import usable_cores
from tests.kernels import KERNELS, draw

SETS = {
    2**20: "fit wald exact profile rstar curve integral censored-fit regression spacings",
    2**16: "importance expect threshold form solve life study nonparametric demonstrate",
    2**12: "optimize basis",
    2**8: "rare-event solve-sampled reweighted pooled mean-life",
}
"""Any other operation gets 1,024 data sets."""


def seconds(kernel, data):
    begin = time.perf_counter()
    jax.block_until_ready(kernel(data))
    return time.perf_counter() - begin


def measure(name, compiled, alone):
    ssrjax.configure()
    sets = next((count for count, names in SETS.items() if name in names.split()), 2**10)
    try:
        data = jax.device_put(draw(sets))
        first = seconds(KERNELS[name], data)
    finally:
        compiled.wait()
    with alone:
        warm = min(seconds(KERNELS[name], data) for _ in range(3))
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", float("nan")) / 2**30
    print(f"{name:14}{sets:10,}{first:9.1f}{1e3 * warm:10.1f}{peak:10.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.operations", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(KERNELS)}; by default all")
    names = parser.parse_args().names or list(KERNELS)
    if unknown := set(names) - set(KERNELS):
        parser.error(f"unknown operations {sorted(unknown)}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    context, failed = multiprocessing.get_context("spawn"), []
    print(f"{'':14}{'data sets':>10}{'first s':>9}{'warm ms':>10}{'peak GiB':>10}", flush=True)
    for start in range(0, len(names), usable_cores()):
        group = names[start : start + usable_cores()]
        turns = context.Barrier(len(group)), context.Lock()
        workers = [context.Process(target=measure, args=(name, *turns), name=name) for name in group]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        failed += [worker.name for worker in workers if worker.exitcode]
    return f"These failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    raise SystemExit(main())
