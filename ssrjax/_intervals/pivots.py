"""Intervals from generalised pivots.

Each draw fixes the random numbers behind a new data set, and finds the parameters at which that data set would have
the observed estimate. For a family of location and scale, in x or in log x, those are Weerahandi's generalised pivotal
quantities. For any other they are an approximation to them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._core.arrays import added, check_key, is_wide, nan_unless
from ssrjax._core.checks import check_count
from ssrjax._core.compiling import stage
from ssrjax._core.entry import entry
from ssrjax._core.lanes import each_lane
from ssrjax._core.status import Status, first_fault
from ssrjax._core.types import ArrayLike
from ssrjax._distributions.copula import Copula
from ssrjax._execute.batch import map_lanes
from ssrjax._execute.threefry import fold_in
from ssrjax._fit.axis import Axis
from ssrjax._fit.checking import check_alone, check_fit
from ssrjax._fit.fleet.by_group import by_group
from ssrjax._fit.likelihood import row_logliks
from ssrjax._fit.maximum import all_points
from ssrjax._fit.posing import data_width
from ssrjax._fit.results import Fitted
from ssrjax._fit.several import Fittings, as_one
from ssrjax._intervals.quantiles import Draws, from_draws
from ssrjax._intervals.resampling import draw_width, over_fits
from ssrjax._math import linalg
from ssrjax._solve import newton
from ssrjax._solve.driver import loop
from ssrjax._targets.interval import Estimate, check_level, gather
from ssrjax._targets.question import Estimand, Question
from ssrjax._targets.target import Target

_ADVICE = " The level is too high for so few draws, or for many of them no parameters give this estimate."


@entry("drawing the pivots")
@by_group("fit")
def generalized_interval(
    key: Array,
    fit: Fittings,
    model: Estimand = None,
    *,
    system: Estimand = None,
    draws: int = 10_000,
    level: ArrayLike = 0.95,
    side: str = "two-sided",
    transform: str = "logit",
    copula: Copula | None = None,
    approximation: str | None = None,
) -> Estimate:
    """A system's reliability, with an interval from generalised pivots. The other arguments are those of `estimate`.

    It takes complete data, summaries, records, and data that were censored at given ranks.

    Args:
        key: One random key.
        draws: For each data set of a batch.

    Returns:
        An `Estimate` of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> exponential = fit([1.0, 2.0, 3.0, 4.0, 5.0], [0.5, 0.6, 0.8, 1.0, 1.1], Exponential)
        >>> print(f"{generalized_interval(jax.random.key(0), exponential, draws=999).value:.4f}")
        0.7895
    """
    key, fit = check_key(key), check_fit(as_one(fit))
    check_alone(fit, "generalized_interval")
    question, layout = (
        Question.of(model, system, transform, copula, None if approximation else key, approximation),
        fit.layout,
    )
    targets, listed = question.targets(fit), question.listed
    if any(side.kind and (not side.kind.has_fixed_failures or side.tied_to is not None) for side in layout.sides):
        raise ValueError(
            "Pivots need independent values whose number of failures was fixed: complete data, records, or those of "
            "Sample.progressive. Use ssrjax.estimate."
        )
    rough = any(parameter.kink for parameter in layout.parameters) or layout.has_floor or not layout.regular
    if (
        rough
        or layout.criterion != "likelihood"
        or not all(law.has_no_atoms for law, own in zip(fit.given, fit.samples, strict=True) if own)
    ):
        raise ValueError(
            "Pivots need a continuous family at a smooth maximum of its likelihood. For a fitted edge, estimate's "
            'method "fiducial" gives them.'
        )
    static, miss = (check_count(draws, "draws", 2), side), check_level(level, side, fit.loglik.dtype)
    each = over_fits(_one, static, key, fit, True, (targets, miss), (static[0] + 1) * draw_width(fit, targets, 4))
    return gather(each, listed, _ADVICE)


def _one(count: int, side: str, key: Array, fit: Fitted, shared: tuple[list[Target], Array]) -> list[Estimate]:
    (targets, miss), indices = shared, np.arange(count + 1, dtype=np.uint32)
    found = _as_draws(fit, map_lanes(_kernel, (), indices, (key, fit), (count + 1,), 4 * data_width(fit.samples)))
    each = [from_draws("fiducial", side, fit, target, found, miss) for target in targets]
    return [estimate._replace(method="generalized") for estimate in each]


@stage()
def _as_draws(fit: Fitted, values: Array) -> Draws:
    weights = jnp.full(len(values), 1 / (len(values) - 1), values.dtype).at[0].set(0)
    scheme = jnp.stack(
        [data.scheme(law, True).status() for data, law in zip(fit.kernel_data(), fit.given, strict=True) if data]
    )
    return Draws(
        values.at[0].set(fit.estimates),
        weights,
        first_fault((fit.status != 0, fit.status), (scheme.any(), Status.NO_RESAMPLING)),
    )


def parameters_at(fit: Fitted, w: Array) -> Array:
    """At w standard errors from the estimate."""
    data, layout = fit.kernel_data(), fit.layout
    points = all_points(layout, fit.given, data)
    axes = [
        Axis.around(layout, p, value, data, points) for p, value in zip(layout.parameters, fit.estimates, strict=True)
    ]
    rows = zip(axes, fit.estimates, lax.stop_gradient(fit.covariance_root), strict=True)
    return jnp.stack([axis.value((axis.locate(value, row)[1] * w).sum()) for axis, value, row in rows])


def _score(key: Array, fit: Fitted, w: Array) -> Array:
    """At the observed estimate, of the data that this key gives under the parameters at w."""
    observed = [rows and rows._replace(stopping=None) for rows in fit.kernel_data()]  # the removals that were made
    laws = fit.layout.row_laws(fit.given, parameters_at(fit, w), observed)
    data = [
        rows and rows.scheme(law, True).draw(fold_in(key, i), law)
        for i, (rows, law) in enumerate(zip(observed, laws, strict=True))
    ]

    def loglik(w: Array) -> Array:
        terms = row_logliks(fit.layout, fit.given, data, parameters_at(fit, w))
        return added(rows.total(own) for rows, own in zip(filter(None, data), terms, strict=True))

    return newton.jacobian(loglik, jnp.zeros_like(w))[1]


def _kernel(indices: Array, shared: tuple[Array, Fitted]) -> Array:
    key, fit = shared
    still, start = lax.stop_gradient(fit), jnp.zeros_like(lax.stop_gradient(fit.estimates))

    def lane(index: Array) -> Array:
        own = fold_in(key, index)

        def step(search: newton.Search) -> newton.Search:
            score, slopes = newton.jacobian(Partial(_score, own, still), search.x)
            squares = newton.Local((score**2).sum() / 2, linalg.apply(slopes, score), linalg.product(slopes, slopes.T))
            return newton.advance(search, squares, newton.Precision(1e-5 if is_wide(start) else 3e-3, 0.0))

        search = loop(step, newton.begin(start, fit.status == 0))
        return nan_unless(parameters_at(fit, newton.implicit(Partial(_score, own, fit), search.x)), search.found)

    return each_lane(lane)(indices)
