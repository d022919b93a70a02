"""Shawky & Khan's Table 2 beside a Numba program that does the same, and a study's memory as it grows."""

import resource
import subprocess
import sys

import jax
import numba
import numpy as np
import peers
from timing import race

import ssrjax as ssr

REPLICATIONS = 100_000
ALPHA, BETA = np.array([3, 2.5, 2, 1.5, 1.5, 1.5, 1.5]), np.array([1.5, 1.5, 1.5, 1.5, 2, 2.5, 3])
SIZES = [10, 15, 20, 25, 30]
SYSTEMS = [ssr.s_out_of_k(1, 3), ssr.s_out_of_k(3, 5)]
STATISTICS = ["bias", "mse", "mean_se", "length", "coverage", "missed_above", "missed_below"]


def estimator(key, x, y):
    return ssr.estimate(ssr.fit(x, y, ssr.InverseWeibull, shared="shape"), SYSTEMS, method="wald")


def with_ssrjax(replications=REPLICATIONS, cells=slice(None), sizes=SIZES):
    laws = (ssr.InverseWeibull(shape=2.0, scale=power[cells] ** 0.5) for power in (ALPHA, BETA))
    table = ssr.study(jax.random.key(0), estimator, *laws, SYSTEMS, n=sizes, replications=replications)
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
            log_delta, se = peers.numba_fit(x, y)
            for system, (s, k) in enumerate(((1, 3), (3, 5))):
                value, slope = _reliability(np.exp(log_delta), s, k)
                error, half = value - _reliability(beta / alpha, s, k)[0], peers.Z * slope * se
                above, below = 1.0 * (error > half), 1.0 * (error < -half)
                for i, term in enumerate((error, error**2, slope * se, 2 * half, 1 - above - below, above, below)):
                    own[0, i, system] += term
                    own[1, i, system] += term * term
    return sums.sum(0)


def with_numba():
    sums = np.array([[_cell(a, b, n, REPLICATIONS) for n in SIZES] for a, b in zip(ALPHA, BETA, strict=True)])
    mean, square = np.moveaxis(sums, (0, 1), (2, 3)) / REPLICATIONS
    return np.array([mean, np.sqrt((square - mean**2) / (REPLICATIONS - 1))])


def main():
    ssr.configure()
    if sys.argv[1:]:  # in a process of its own, since a process's peak never falls
        with_ssrjax(int(sys.argv[1]), slice(1), [30])
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10)
        return
    peaks = [float(subprocess.check_output([sys.executable, __file__, str(10**power)])) for power in (6, 7)]
    print("Peak memory at 1 and 10 million replications: {:.0f} and {:.0f} MiB.".format(*peaks))
    fits = REPLICATIONS * len(ALPHA) * len(SIZES)
    runners = {"ssrjax": (with_ssrjax, fits), "Numba, 2 threads": (with_numba, fits)}
    ours, theirs = race(f"Table 2: {fits:,} fits, each with two Wald intervals", fits, runners, rounds=3).values()
    np.testing.assert_array_less(np.abs(ours[0] - theirs[0]), 5 * np.hypot(ours[1], theirs[1]))


if __name__ == "__main__":
    main()
