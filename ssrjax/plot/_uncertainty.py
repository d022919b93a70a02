"""How well the data determine a failure probability. Its axis is logarithmic."""

import contextlib
import functools
import math
from statistics import NormalDist
from typing import Any

import numpy as np
from jax import Array
from matplotlib.axes import Axes

from ssrjax._bayes.posterior import Posterior
from ssrjax._bayes.sampled import SampledPosterior
from ssrjax._distributions.copula import Copula
from ssrjax._fit.checking import check_fit
from ssrjax._fit.results import Fitted
from ssrjax._fit.several import Fittings, as_one
from ssrjax._intervals.bootstrap import resampled
from ssrjax._intervals.estimate import estimate
from ssrjax._systems.system import System
from ssrjax._targets.interval import Estimate, check_level
from ssrjax._targets.question import Estimand, Question
from ssrjax.plot._axes import BLUE, GREY, ORANGE, axes, bars, log_x, single

_SCORES = np.array([0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.1, 2.4, 2.7, 3.0])
_LEVELS = (0.5, 0.8, 0.95, 0.99)


def _one_question(fit: Fittings, model: Estimand, options: dict[str, Any]) -> tuple[Fitted, Question]:
    """`options` are those that `estimate` and `Question.of` share."""
    one, question = as_one(fit), Question.of(model, **options)
    single(one, "fit")
    if question.listed:
        raise ValueError(f"A picture shows one system, but system is {model or options['system']!r:.60}.")
    return check_fit(one), question


def _finish(ax: Axes, y: str) -> Axes:
    log_x(ax)
    ax.set(xlabel="failure probability, 1 − R", ylabel=y, xlim=(None, min(ax.get_xlim()[1], 1)), ylim=(0, None))
    ax.legend(frameon=False, loc="upper center" if y.startswith("deviance") else "best")
    return ax


def mark_bounds(ax: Axes, lower: float, upper: float, level: float, side: str) -> None:
    """Draw an interval's ends on the failure probability. `side` is that of the bound on R."""
    ends = {"two-sided": [lower, upper], "lower": [upper], "upper": [lower]}[side]
    name = {"two-sided": "interval", "lower": "upper bound", "upper": "lower bound"}[side]
    for i, end in enumerate(end for end in ends if end > 0):
        ax.axvline(end, color=ORANGE, linewidth=1, label=None if i else f"{100 * level:g}% {name}")
    ax.set_xlim(
        min([ax.get_xlim()[0], *(end / 1.5 for end in ends if end > 0)]), max(ax.get_xlim()[1], min(1.5 * max(ends), 1))
    )
    ax.legend(frameon=False, loc="upper center" if ax.get_ylabel() == "deviance" else "best")


def profile(
    fit: Fittings,
    model: Estimand = None,
    *,
    system: System | None = None,
    method: str = "auto",
    level: float = 0.95,
    side: str = "two-sided",
    copula: Copula | None = None,
    key: Array | None = None,
    approximation: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The profile deviance, as `method` has it, with the bounds that `estimate` gives for this level and side.

    Each dotted line cuts the curve at the bounds for its own level, on that side.

    Args:
        fit: As for `estimate`, as are all the other arguments. It is of one data set.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> exponential = fit([1.0, 2.0, 3.0, 4.0, 5.0], [0.5, 0.6, 0.8, 1.0, 1.1], Exponential)
        >>> ax = plot.profile(exponential)
    """
    options: Any = {"system": system, "copula": copula, "key": key, "approximation": approximation}
    check_level(level, side, _one_question(fit, model, options)[0].loglik.dtype)
    bounds = functools.partial(estimate, fit, model, method=method, **options)
    first = bounds(level=1e-3)
    points = [(float(first.failure.lower), 0.0)]
    for z in _SCORES:
        with contextlib.suppress(ValueError):  # the data may bound it only at the lower levels
            found = bounds(level=math.erf(z / math.sqrt(2))).failure
            points += [(float(found.lower), -z), (float(found.upper), z)]
    x, z = np.array(sorted(point for point in points if point[0] > 0)).T
    fine, ax = np.linspace(z[0], z[-1], 200), axes(ax)
    ax.plot(np.exp(np.interp(fine, z, np.log(x))), fine**2, color=BLUE, label=first.method)
    ax.plot(first.failure.value, 0, "o", color=BLUE, clip_on=False, label="estimate")
    for guide in (guide for guide in _LEVELS if side == "two-sided" or guide > 0.5):
        height = NormalDist().inv_cdf((1 + guide) / 2 if side == "two-sided" else guide) ** 2
        ax.axhline(height, color=GREY, linewidth=0.6, linestyle=":")
        ax.annotate(f"{guide:.0%}", (1, height), xycoords=ax.get_yaxis_transform(), va="center", color=GREY)
    _finish(ax, "deviance")
    with contextlib.suppress(ValueError):  # the curve then stops short of this level
        chosen = bounds(level=level, side=side).failure
        mark_bounds(ax, float(chosen.lower), float(chosen.upper), level, side)
    return ax


def bootstrap(
    key: Array,
    fit: Fittings,
    model: Estimand = None,
    *,
    system: System | None = None,
    resamples: int = 10_000,
    kind: str = "parametric",
    copula: Copula | None = None,
    approximation: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of the resamples that `ssrjax.bootstrap` draws with the same arguments.

    Args:
        key: As for `ssrjax.bootstrap`, as are all the other arguments. The fit is of one data set.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> exponential = fit([1.0, 2.0, 3.0, 4.0, 5.0], [0.5, 0.6, 0.8, 1.0, 1.1], Exponential)
        >>> ax = plot.bootstrap(jax.random.key(0), exponential, resamples=999)
    """
    options: Any = {"system": system, "copula": copula, "approximation": approximation}
    options["key"] = None if approximation else key
    one, question = _one_question(fit, model, options)
    decades = -np.logaddexp(0, np.asarray(resampled(key, one, question, resamples, kind), float)) / math.log(10)
    if not len(decades := decades[np.isfinite(decades)]):
        raise ValueError("No resample has a failure probability above 0.")
    span = np.maximum(np.quantile(decades, [0.0005, 1]), -300)
    counts, edges = np.histogram(decades, 50, tuple(span))
    ax = axes(ax)
    heights = counts / len(decades) / np.diff(edges)
    ax.stairs(heights, 10**edges, fill=True, color=BLUE, alpha=0.4, label=f"{len(decades):,} resamples")
    ax.axvline(float(estimate(fit, model, method="logit", **options).failure.value), color=BLUE, label="estimate")
    return _finish(ax, "density, per decade")


def posterior(
    result: Posterior | SampledPosterior,
    *,
    level: float = 0.95,
    side: str = "two-sided",
    kind: str = "equal-tailed",
    ax: Axes | None = None,
) -> Axes:
    """The posterior density of one system's failure probability, with the range of `Posterior.interval` shaded.

    Args:
        result: That of `ssrjax.posterior` or `sample_posterior`, for one system and one data set.
        level: As in its `interval`, and so are `side` and `kind`.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> exponential = fit([1.0, 2.0, 3.0, 4.0, 5.0], [0.5, 0.6, 0.8, 1.0, 1.1], Exponential)
        >>> ax = plot.posterior(posterior(exponential))
    """
    single(result, "result", SampledPosterior if isinstance(result, SampledPosterior) else Posterior)
    if np.ndim(result.std):
        raise ValueError(f"A picture shows one posterior, but result has shape {np.shape(result.std)}.")
    logit, log_density = (np.asarray(x, float) for x in result.density_curve())
    log_failure = -np.logaddexp(0, logit)
    heights = np.exp(log_density + np.logaddexp(0, -logit)) * math.log(10)  # d log(1 - R) = -R d logit R
    shown = heights > 1e-3 * np.nanmax(heights)
    found = result.interval(level=level, side=side, kind=kind).failure
    x, heights, ax = np.exp(log_failure[shown]), heights[shown], axes(ax)
    ax.plot(x, heights, color=BLUE, label="posterior")
    inside = (x >= float(found.lower)) & (x <= float(found.upper))
    ax.fill_between(x, heights, where=inside, color=BLUE, alpha=0.2, linewidth=0, label=f"{100 * level:g}%")
    ax.axvline(float(found.value), color=GREY, linestyle="--", label="mean")
    return _finish(ax, "density, per decade")


def shares(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """Each of several fits' share of the variance that sets the bounds. The longest bar is the test to extend.

    Args:
        result: That of `estimate`, `ssrjax.bootstrap` or a posterior's `interval`, for one system and one data set.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> fits = [fit_sample(x, Exponential) for x in ([1.0, 2.0, 3.0], [0.5, 0.6, 0.8, 1.0])]
        >>> ax = plot.shares(estimate(fits, method="logit"))
    """
    single(result, "result", Estimate)
    if np.ndim(result.value) or not (named := result.named_shares()):
        raise ValueError("The picture needs one estimate from a dict or a list of fits.")
    return bars({name: float(share) for name, share in named.items()}, "share of the variance of logit R", ax)
