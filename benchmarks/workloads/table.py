"""Shawky & Khan's Table 2 beside a Numba program that does the same."""

import jax
import numba
import numpy as np

import ssrjax as ssr
from benchmarks.race import Race, Runner
from benchmarks.workloads import shared_shape

ALPHA, BETA = np.array([3, 2.5, 2, 1.5, 1.5, 1.5, 1.5]), np.array([1.5, 1.5, 1.5, 1.5, 2, 2.5, 3])
SIZES = [10, 15, 20, 25, 30]
SYSTEMS = [ssr.s_out_of_k(1, 3), ssr.s_out_of_k(3, 5)]
STATISTICS = ["bias", "mse", "mean_se", "length", "coverage", "missed_above", "missed_below"]


def estimator(key, x, y):
    return ssr.estimate(ssr.fit(x, y, ssr.InverseWeibull, shared="shape"), SYSTEMS, method="wald")


def with_ssrjax(replications):
    laws = (ssr.InverseWeibull(shape=2.0, scale=power**0.5) for power in (ALPHA, BETA))
    table = ssr.study(jax.random.key(0), estimator, *laws, SYSTEMS, n=SIZES, replications=replications)
    return np.array([[getattr(source, name) for name in STATISTICS] for source in (table, table.mcse)])


@numba.njit(fastmath=True, inline="always")
def _reliability(delta, s, k):
    """R, and the size of its slope in log δ."""
    value, slope = 1.0, 0.0
    for j in range(k - s + 1, k + 1):
        value, slope = value * j / (j + delta), slope + delta / (j + delta)
    return value, value * slope


@numba.njit(parallel=True, fastmath=True)
def _cell(alpha, beta, n, replications):
    """The sums of each statistic's terms, and of their squares."""
    blocks = 2 * 50
    sums = np.zeros((blocks, 2, 7, 2))
    for block in numba.prange(blocks):
        x, y, own = np.empty(n), np.empty(n), sums[block]
        for _ in range(replications // blocks):
            for i in range(n):
                x[i], y[i] = np.sqrt(alpha / np.random.exponential()), np.sqrt(beta / np.random.exponential())
            log_delta, se = shared_shape.numba_fit(x, y)
            for system, (s, k) in enumerate(((1, 3), (3, 5))):
                value, slope = _reliability(np.exp(log_delta), s, k)
                error, half = value - _reliability(beta / alpha, s, k)[0], shared_shape.Z * slope * se
                above, below = 1.0 * (error > half), 1.0 * (error < -half)
                for i, term in enumerate((error, error**2, slope * se, 2 * half, 1 - above - below, above, below)):
                    own[0, i, system] += term
                    own[1, i, system] += term * term
    return sums.sum(0)


def with_numba(replications):
    sums = np.array([[_cell(a, b, n, replications) for n in SIZES] for a, b in zip(ALPHA, BETA, strict=True)])
    mean, square = np.moveaxis(sums, (0, 1), (2, 3)) / replications
    return np.array([mean, np.sqrt((square - mean**2) / (replications - 1))])


def agree(ours, theirs):
    np.testing.assert_array_less(np.abs(ours[0] - theirs[0]), 5 * np.hypot(ours[1], theirs[1]))


def races(scale):
    count = int(1e5 * scale)
    peer = Runner("Numba", lambda: with_numba(count), 2.5, rtol=None)
    yield Race(f"Table 2, at {count:,} replications in each of 35 cells", lambda: with_ssrjax(count), [peer], 2, agree)
