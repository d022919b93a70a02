"""Reading a long file."""

import tempfile
from pathlib import Path

import numpy as np

import ssrjax as ssr
from benchmarks.race import Race, Runner


def races(scale):
    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder, "data.csv"), 400 * np.random.default_rng(0).weibull(5, (int(1e5 * scale), 2))
        np.savetxt(path, rows, "%.4f", ",", header="strength,stress", comments="")
        peer = Runner("numpy.loadtxt, which checks nothing", lambda: np.loadtxt(path, delimiter=",", skiprows=1).T)
        yield Race(f"A file of {len(rows):,} rows", lambda: [side.lower for side in ssr.read_data(path)], [peer], 3)
