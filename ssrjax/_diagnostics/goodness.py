"""Does a fitted model describe its data?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import check_key, is_concrete, nan_unless, show, without_slopes
from ssrjax._core.checks import check_count
from ssrjax._core.compiling import stage
from ssrjax._core.entry import entry
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.result import Result
from ssrjax._core.status import Status, first_fault
from ssrjax._distributions.base import Distribution
from ssrjax._fit.checking import check_alone, check_fit
from ssrjax._fit.fleet.by_group import by_group
from ssrjax._fit.maximum import maximize
from ssrjax._fit.one_of import best_of
from ssrjax._fit.planning import unshared
from ssrjax._fit.posing import data_width, run_fit
from ssrjax._fit.results import Fitted
from ssrjax._intervals.resampling import MOST_FAILED, draw_width, over_fits, over_resamples
from ssrjax._math import logspace as ls
from ssrjax._math.special import gamma_tails
from ssrjax._samples.data import Data


class Test(Pytree):
    """A statistic, and the chance of one as large if the model were right."""

    __test__ = False  # for pytest, which collects by name
    statistic: Array
    p_value: Array

    def __repr__(self) -> str:
        return f"Test(statistic={show(self.statistic)}, p_value={show(self.p_value)})"


class GoodnessOfFit(Result):
    """Tests of a fit. `ks` and `ad` are dicts by sample: "strength", "stress", "strength.pump" or "sample"."""

    ks: dict[str, Test]
    """Kolmogorov-Smirnov."""
    ad: dict[str, Test]
    """Anderson-Darling, which weighs the tails."""
    shared: Test | None
    """The likelihood ratio against a fit that shares nothing, by chi-square. NaN if that fit fails."""
    failed: Array
    """How many resamples could not be fitted."""
    status: Array
    degrees_of_freedom: int = static()
    """Of `shared`."""

    def frame_columns(self) -> dict[str, Any]:
        samples, tests = zip(*(label.rsplit(", ", 1) for label in self._tests()), strict=True)
        numbers = jax.tree.map(lambda *x: np.stack(x, -1), *self._tests().values())
        return {"sample": samples, "test": tests, "statistic": numbers.statistic, "p_value": numbers.p_value}

    def _tests(self) -> dict[str, Test]:
        kinds = {"Kolmogorov-Smirnov": self.ks, "Anderson-Darling": self.ad}
        found = {f"{name}, {label}": tests[name] for name in self.ks for label, tests in kinds.items()}
        return found | ({"shared parameters, likelihood ratio": self.shared} if self.shared else {})

    def __repr__(self) -> str:
        rows, room = self._tests().items(), max(map(len, self._tests()))
        return "\n".join(f"{name:{room}}  {show(test.statistic):>12}  p = {show(test.p_value)}" for name, test in rows)


@entry("testing the fit by resampling")
@by_group("fit")
def goodness_of_fit(key: Array, fit: Fitted, *, resamples: int = 999) -> GoodnessOfFit:
    """Test each sample against its fitted law, and test the shared parameters.

    The p-values of the distances come from refitting data drawn from the model, since tables for known
    parameters would flatter the fit. Those draws have no ties, so coarsely rounded data should be given
    as intervals.

    Args:
        key: One random key.
        fit: Any fit, which may be a batch.
        resamples: For each data set.

    Returns:
        A `GoodnessOfFit`, whose statistics and p-values have the batch's shape.

    Examples:
        >>> exponential = fit([1.0, 2.0, 3.0, 4.0, 5.0], [0.5, 0.6, 0.8, 1.0, 1.1], Exponential)
        >>> list(goodness_of_fit(jax.random.key(0), exponential).ad)
        ['strength', 'stress']
    """
    key = check_key(key)
    check_alone(fit := best_of(fit), "goodness_of_fit")
    names = [side.sample_name for side in check_fit(fit).layout.sides if side.has_values]
    if not names:
        raise ValueError("The fit cannot be tested: a summary says nothing of the law's shape. Give the values.")
    count = check_count(resamples, "resamples")
    distances, p_values, failed, status = over_fits(_one, (count,), key, fit, True, None, count * draw_width(fit))
    if not fit.batch_shape and is_concrete(status) and (code := int(status)):
        raise ValueError(f"The fit cannot be tested: {Status(code).message}.")
    ks, ad = ({name: Test(distances[..., i, j], p_values[..., i, j]) for i, name in enumerate(names)} for j in (0, 1))
    shared, freedom = shared_test(fit)
    return GoodnessOfFit(ks, ad, shared, failed, status, freedom)


def shared_test(fit: Fitted) -> tuple[Test | None, int]:
    """The likelihood-ratio test of the shared parameters, if there are any, and its degrees of freedom."""
    layout = unshared(fit.layout, fit.given)
    freedom, shared = len(layout.parameters) - len(fit.layout.parameters), None
    if freedom and layout.criterion == "likelihood":
        freedom += _edge_freedom(fit)
        free = run_fit(Fitted, layout, fit.given, fit.samples)
        shared = _ratio_test(fit.loglik, free.loglik, freedom)
    return shared, freedom


def _edge_freedom(fit: Fitted) -> int:
    """An edge of the support counts twice: its likelihood ratio is exponential, not half-normal."""
    return sum(len(p.owners) - 1 for p in fit.layout.parameters if p.edge and fit.given[p.owners[0][0]].has_one_maximum)


@stage()
def _ratio_test(restricted: Array, free: Array, freedom: int) -> Test:
    statistic = jnp.maximum(2 * (free - restricted), 0)
    half = jnp.asarray(freedom / 2, statistic.dtype)
    tail = gamma_tails(half, jnp.log(jnp.where(statistic == 0, 1, statistic) / 2 / half)).upper
    return Test(statistic, jnp.where(statistic == 0, 1, jnp.exp(tail)))


def distances(data: Data, law: Distribution) -> Array:
    """The Kolmogorov-Smirnov and Anderson-Darling distances of the data from the law.

    On the scale u = cdf(x), a censored unit is spread evenly over its interval. The empirical cdf G is
    then piecewise linear, and for complete data these are the usual statistics.
    """
    if not law.has_no_atoms:  # a whole number stands for the step of the cdf there
        data = data._replace(lower=data.lower - data.exact / 2, upper=data.ends[1])
    weights, knots = data.weights / data.count(), data.tails_at(law, data.lower)
    jumps, bends = weights, jnp.zeros_like(weights)
    if data.upper is not None:
        high = data.tails_at(law, data.upper)
        width = jnp.exp(ls.log_between(knots, high))
        spread = width > jnp.finfo(width.dtype).eps ** 0.5
        slope = jnp.where(spread, weights / jnp.where(spread, width, 1), 0)
        first = jnp.isinf(knots.logit)  # a unit too narrow to spread jumps at its finite end
        jumps = jnp.concatenate([jnp.where(~spread & (first == end), weights, 0) for end in (False, True)])
        bends, knots = (jnp.concatenate([slope, -slope]), jax.tree.map(lambda *x: jnp.concatenate(x), knots, high))
    order = jnp.argsort(knots.logit, 0)
    lower, upper, jumps, bends = (jnp.take_along_axis(x, order, 0) for x in (*knots, jumps, bends))
    zero = jnp.zeros_like(lower[:1])
    lower, upper = (jnp.concatenate([zero - jnp.inf, lower, zero]), jnp.concatenate([zero, upper, zero - jnp.inf]))
    u, slopes = jnp.exp(lower), jnp.concatenate([zero, jnp.cumsum(bends, 0)]) - 1
    steps = jnp.diff(u, axis=0)
    after = jnp.concatenate([zero, jnp.cumsum(slopes[:-1] * steps[:-1] + jumps, 0)])  # G - u at each segment's start
    ks = jnp.maximum(jnp.abs(after), jnp.abs(after + slopes * steps)).max(0)
    # On a segment G - u is a line, and the integral of its square over u (1 - u) needs only its ends at 0 and 1.
    at_zero, at_one = after - slopes * u[:-1], after + slopes * jnp.exp(upper[:-1])

    def rise(logs: Array) -> Array:  # an infinite one is met only by a line through 0, or by a value on a fitted edge
        finite = jnp.isfinite(logs[1:]) & jnp.isfinite(logs[:-1])
        return jnp.where(finite, logs[1:], 0) - jnp.where(finite, logs[:-1], 0)

    ad = data.count() * (at_zero**2 * rise(lower) - at_one**2 * rise(upper) - slopes**2 * steps).sum(0)
    return jnp.stack([ks, ad])


def all_distances(fit: Fitted, data: list[Data | None], values: Array) -> Array:
    """For each sample that has values."""
    data = [rows and rows.tidied() for rows in data]
    sides = zip(fit.layout.sides, data, fit.layout.row_laws(fit.given, values, data), strict=True)
    found = [distances(rows, law) for side, rows, law in sides if rows and side.has_values]
    return jnp.stack(found) if found else jnp.zeros((0, 2, *values.shape[1:]), values.dtype)


def _refit(fit: Fitted, data: list[Data | None], _: None) -> Array:
    best = maximize(fit.layout, fit.given, data)
    return nan_unless(all_distances(fit, data, best.values), best.status == 0)


def _one(resamples: int, key: Array, fit: Fitted, _: None) -> tuple[Array, Array, Array, Array]:
    return _compare(
        fit,
        *over_resamples(_refit, key, without_slopes(fit), resamples, True, None, data_width(fit.samples), one_off=True),
    )


@stage()
def _compare(fit: Fitted, draws: Array, status: Array) -> tuple[Array, Array, Array, Array]:
    observed = all_distances(fit, fit.kernel_data(), fit.estimates)
    failed = jnp.isnan(draws).any((1, 2)).sum(dtype=jnp.int32)
    status = first_fault(
        (fit.status != 0, fit.status),
        (status != 0, status),
        (failed > MOST_FAILED * len(draws), Status.RESAMPLES_FAILED),
    )
    p_values = (1 + (draws >= observed).sum(0).astype(observed.dtype)) / (1 + len(draws) - failed)
    return nan_unless(observed, fit.status == 0), nan_unless(p_values, status == 0), failed, status
