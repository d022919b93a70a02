"""The picture of a fleet."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ssrjax._targets.interval import Estimate
from ssrjax.plot._axes import BLUE, axes, literal

_NAMED = 30
"""Up to so many groups, each is named along the axis."""


def groups(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Each group's failure probability with its bounds, from the safest. Those without bounds are left out.

    Args:
        estimate: That of one system, from data that were grouped with `by=`.
        ax: The axes to draw on, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> lots = Sample([3.0, 5.0, 9.0, 14.0], by=["a", "a", "b", "b"])
        >>> ax = plot.groups(estimate(fit(lots, Exponential(rate=1.0), Exponential)))
        >>> [label.get_text() for label in ax.get_xticklabels()]
        ['b', 'a']
    """
    if not isinstance(estimate, Estimate) or estimate.groups is None or np.ndim(estimate.value) != 1:
        raise ValueError("plot.groups takes the estimate for one system, from data that were grouped with by=.")
    is_probability, good = estimate.complement is not None, np.asarray(estimate.converged)
    shown = estimate.failure if is_probability and not estimate.of_failure else estimate
    numbers = np.array([shown.value, shown.lower, shown.upper])[:, good]
    ax = ranked(estimate.groups[good].tolist(), numbers, ax)
    if not is_probability:
        ax.set(xlabel="groups, from the least", ylabel="estimate", yscale="linear")
    return ax


def ranked(labels: Sequence[object], numbers: np.ndarray, ax: Axes | None = None) -> Axes:
    """The rows of `numbers` are the failure probabilities, and their lower and upper bounds."""
    ax, order, rank = axes(ax), np.argsort(numbers[0], kind="stable"), np.arange(1, len(labels) + 1)
    value, low, high = numbers[:, order]
    ax.vlines(rank, low, high, color=BLUE, alpha=0.35 if len(rank) < 1000 else 0.1, label="bounds", rasterized=True)
    ax.plot(rank, value, ".", color=BLUE, markersize=6 if len(rank) < 1000 else 2, label="estimate")
    if len(rank) <= _NAMED:
        ax.set_xticks(rank, [literal(str(labels[i])[:14]) for i in order], rotation=90)
    ax.set(xlabel="groups, from the safest", ylabel="1 − R", yscale="log" if (value > 0).any() else "linear")
    ax.legend(frameon=False, loc="lower right")
    return ax
