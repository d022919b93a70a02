"""Logs of binomial coefficients, on the host."""

import functools
import math

import numpy as np


@functools.lru_cache(maxsize=32)
def log_binomials(k: int) -> np.ndarray:
    """log C(k, j) for j from 0 to k."""
    logs, count = np.empty(k + 1), 1
    for j in range(k // 2 + 1):
        logs[j] = logs[k - j] = math.log(count)
        count = count * (k - j) // (j + 1)
    return logs


def threshold_counts(least: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """`log_binomials(k)` split in two: the counts for j < least, and for j >= least."""
    enough = np.arange(k + 1) >= least
    return np.where(enough, -np.inf, log_binomials(k)), np.where(enough, log_binomials(k), -np.inf)
