"""A long table of 20,000 groups of 3 to 400 Weibull values."""

import tempfile
from pathlib import Path

import numba
import numpy as np
import pandas as pd
from pyarrow import csv
from scipy import stats

import ssrjax as ssr
from benchmarks.race import Race, Runner

LOAD = ssr.Gumbel(loc=150.0, scale=10.0)


def draw(count):
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.uniform(np.log(3), np.log(400), count)).astype(int)
    labels = rng.permutation(np.repeat(np.arange(count), sizes))
    return labels, rng.weibull(8.0, len(labels)) * rng.lognormal(6.0, 0.1, count)[labels]


def shapes(sample, **options):
    return ssr.fit_sample(sample, ssr.Weibull, **options).parameters["shape"]


@numba.njit(parallel=True, fastmath=True)
def with_numba(values, order, ends):
    found = np.empty(len(ends) - 1)
    for group in numba.prange(len(found)):
        z = np.log(values[order[ends[group] : ends[group + 1]]])
        z -= z.max()
        mean, shape = z.mean(), 1.28 / z.std()
        for _ in range(50):
            total = first = second = 0.0
            for x in z:
                weight = np.exp(shape * x)
                total, first, second = total + weight, first + weight * x, second + weight * x * x
            step = (1 / shape + mean - first / total) / (1 / shape**2 + second / total - (first / total) ** 2)
            shape = max(shape + step, shape / 4)
            if abs(step) < 1e-6 * shape:
                break
        found[group] = shape
    return found


def with_scipy(values, labels, count):
    return np.array([stats.weibull_min.fit(values[labels == group], floc=0)[0] for group in range(count)])


def races(scale):
    labels, values = draw(count := int(2e4 * scale))
    sample, ends = ssr.Sample(values, by=labels), np.r_[0, np.cumsum(np.bincount(labels))]
    order, equal = np.argsort(labels, kind="stable"), np.resize(values, (count, round(len(values) / count)))
    few = labels < 100
    peers = [
        Runner("as many values in equal groups", lambda: shapes(equal), 1 / 2, rtol=None),
        Runner("Numba", lambda: with_numba(values, order, ends), 1.5),
        Runner("a group-by over SciPy", lambda: with_scipy(values[few], labels[few], 100), 100, 100 / count, 1e-3),
    ]
    yield Race(f"Weibull fits of {count:,} groups, of {len(values):,} values", lambda: shapes(sample), peers, 5)

    yield Race(
        "The same, with a common shape",
        lambda: shapes(sample, common="shape"),
        [Runner("each alone", lambda: shapes(sample), rtol=None)],
        1,
    )

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tests.csv")
        parts = np.char.mod("P%06d", labels)
        pd.DataFrame({"part": parts, "strength": values.round(2), "stress": (values[::-1] / 4).round(2)}).to_csv(
            path, index=False
        )
        peer = Runner("pyarrow.csv, which checks nothing", lambda: csv.read_csv(path)["strength"].to_numpy(), 1 / 3)
        yield Race(
            "A CSV file of that table", lambda: ssr.read_data(path, by="part").observations["strength"].lower, [peer], 3
        )

    some = labels < count // 10
    fit = ssr.fit(ssr.Sample(values[some], by=labels[some]), LOAD, ssr.Weibull)
    peer = Runner("logit", lambda: ssr.estimate(fit, method="logit").value)
    title = f"Default bounds for {count // 10:,} of those groups, against a known Gumbel load"
    yield Race(title, lambda: ssr.estimate(fit).value, [peer], 1)
