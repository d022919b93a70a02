"""Plotting positions for censored data."""

import numpy as np


def positions(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values, and the share of units that had failed by each. At an exact value it is the middle of the step."""
    exact = lower == upper
    if (exact | (upper == np.inf)).all():
        x, index = np.unique(lower, return_inverse=True)
        failed, leaving = np.bincount(index, counts * exact), np.bincount(index, counts)
        after = 1 - np.cumprod(1 - failed / np.cumsum(leaving[::-1])[::-1])  # Kaplan and Meier
        return x[failed > 0], ((after + np.append(0, after[:-1])) / 2)[failed > 0]
    x, masses = _turnbull(lower, upper, counts)
    share = np.cumsum(masses) - masses / 2 * np.isin(x, lower[exact])
    shown = np.isfinite(x) & (masses > 1e-6 / len(x)) & (share < 1 - 1e-9)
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
