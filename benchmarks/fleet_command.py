"""From a Parquet file to a file of default bounds, as a process: python -m benchmarks.fleet_command [GROUPS ...]

The first table is tiny, so that the others' memory can be set beside it. Each runs with an empty cache, and then again.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.workloads.fleets import draw

MODEL = "--by", "part", "--family", "weibull", "--known-stress", "gumbel(loc=150, scale=10)"
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
"""A process's peak begins at its parent's size, so a small one starts the command."""


def run(folder, extra):
    """Seconds, and the peak memory in MiB."""
    command = (
        sys.executable,
        "-m",
        "ssrjax",
        "fit",
        folder / "tests.parquet",
        *MODEL,
        *extra,
        "--out",
        folder / "out.parquet",
    )
    begin = time.perf_counter()
    settings = os.environ | {"XDG_CACHE_HOME": str(folder)}
    peak = subprocess.check_output([sys.executable, "-c", LAUNCHER, *command], env=settings)
    return time.perf_counter() - begin, int(peak) / 2**10


def main(counts, extra):
    print("| Rows | In Arrow | Empty cache | Its peak | Warm cache | Its peak |\n" + "| --- " * 6 + "|")
    for count in (5, *counts):
        labels, values = draw(count)
        table = pa.table({"part": pa.array(np.char.mod("P%06d", np.arange(count))).take(labels), "strength": values})
        with tempfile.TemporaryDirectory() as folder:
            parquet.write_table(table, Path(folder, "tests.parquet"))
            cells = (
                f"{seconds:.0f} s | {peak:,.0f} MiB" for seconds, peak in (run(Path(folder), extra) for _ in range(2))
            )
            print(f"| {len(table):,} | {table.nbytes / 2**20:.0f} MiB | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    words = sys.argv[1:]
    main(
        [int(word) for word in words if word.isdecimal()] or [25_000], [word for word in words if not word.isdecimal()]
    )
