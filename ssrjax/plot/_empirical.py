"""Plotting positions for censored data."""

import numpy as np


def steps(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at which the empirical cdf rises, and by how much."""
    exact = lower == upper
    if (exact | (upper == np.inf)).all():
        x, index = np.unique(lower, return_inverse=True)
        failed, leaving = np.bincount(index, counts * exact), np.bincount(index, counts)
        masses = -np.diff(np.cumprod(1 - failed / np.cumsum(leaving[::-1])[::-1]), prepend=1)  # Kaplan and Meier
        return x[failed > 0], masses[failed > 0]
    x, masses = _turnbull(lower, upper, counts)
    shown = np.isfinite(x) & (masses > 1e-6 / len(x))
    return x[shown], masses[shown]


def positions(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values, and the share of units that had failed by each. At an exact value it is the middle of the step."""
    x, masses = steps(lower, upper, counts)
    is_exact = np.isin(x, lower[lower == upper])
    share = np.cumsum(masses) - masses / 2 * is_exact
    shown = is_exact | (share < 1 - 1e-6)
    return x[shown], share[shown]


def _turnbull(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The masses of greatest likelihood, on the intervals' upper ends, by self-consistent steps."""
    x = np.unique(upper)
    first = np.where(lower == upper, np.searchsorted(x, lower), np.searchsorted(x, lower, side="right"))
    end = np.searchsorted(x, upper, side="right")
    masses = np.full(len(x), 1 / len(x))
    for _ in range(5000):
        total = np.append(0, np.cumsum(masses))
        weight = counts / (total[end] - total[first]) / counts.sum()
        factor = np.cumsum(np.bincount(first, weight, len(x) + 1) - np.bincount(end, weight, len(x) + 1))[:-1]
        masses, change = masses * factor, np.abs(masses * (factor - 1)).max()
        if change < 1e-8:
            break
    return x, masses
