"""R(s, k) against s, δ and k."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ssrjax._core.checks import check_count
from ssrjax._core.types import ArrayLike
from ssrjax._fit.results import Fit
from ssrjax._intervals.estimate import estimate
from ssrjax._reliability.r_sk import r_sk
from ssrjax._systems.blocks import s_out_of_k
from ssrjax.plot._axes import BLUE, axes, single


def against_s(
    fit: Fit, k: int, *, loading: str = "common", method: str = "auto", level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """R(s, k) for every s, with a band of pointwise intervals. The options are those of `estimate`."""
    single(fit, "fit", Fit)
    s = range(1, check_count(k, "k") + 1)
    found = estimate(fit, [s_out_of_k(need, k).with_loading(loading) for need in s], method=method, level=level)
    ax = axes(ax)
    ax.fill_between(
        s, found.lower, found.upper, color=BLUE, alpha=0.2, linewidth=0, label=f"{100 * level:g}%, by {found.method}"
    )
    ax.plot(s, found.value, "o-", color=BLUE, markersize=4, label="estimate")
    return _finish(ax, "s, the parts that must hold", f"R(s, {k})", whole=True)


def against_delta(
    systems: Sequence[tuple[int, int]], *, closure: str, delta: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The closed form against δ, for each pair (s, k). `closure` is as in `r_sk`, and `delta` runs from 0 to 5."""
    delta, ax = np.linspace(0, 5, 251) if delta is None else np.asarray(delta), axes(ax)
    for s, k in systems:
        ax.plot(delta, r_sk(delta, s, k, closure=closure), label=f"{s}-of-{k}")
    return _finish(ax, "δ, the stress's power over the strength's", "R(s, k)", whole=False)


def against_k(
    s: int, deltas: Sequence[float], *, closure: str, k: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """The closed form against k, for each δ. `closure` is as in `r_sk`, and `k` runs from s to s + 20."""
    k, ax = np.arange(s, s + 21) if k is None else np.asarray(k), axes(ax)
    for delta in np.atleast_1d(deltas):
        ax.plot(k, r_sk(delta, s, k, closure=closure), "o-", markersize=3, label=f"δ = {delta:g}")
    return _finish(ax, "k, the parts in all", f"R({s}, k)", whole=True)


def _finish(ax: Axes, x: str, y: str, whole: bool) -> Axes:
    if whole:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel=x, ylabel=y, ylim=(0, 1.02))
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    return ax
