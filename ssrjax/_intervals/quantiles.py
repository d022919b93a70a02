"""Bounds that are quantiles of a target over weighted draws of the parameters."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._core.arrays import nan_unless, without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.derivatives import with_lazy_slopes
from ssrjax._core.status import Status, first_fault
from ssrjax._distributions.base import Distribution
from ssrjax._execute.batch import map_lanes
from ssrjax._fit.fleet.varying import any_integral
from ssrjax._fit.layout import Layout
from ssrjax._fit.results import Fitted
from ssrjax._fit.several import Fits
from ssrjax._intervals.method import Chunk, Method
from ssrjax._intervals.resampling import draw_width, over_fits
from ssrjax._targets.interval import IS_UPPER, Bounds, Estimate, assemble, is_usable, spread_of
from ssrjax._targets.model import ModelTarget
from ssrjax._targets.pool import PooledTarget, for_draws, slopes_in_model
from ssrjax._targets.target import Target, reshaped
from ssrjax._targets.weighted import lower_bound

_NEAREST = 8


class Draws(NamedTuple):
    """Parameters down axis 0. Unless they are a posterior's, the first row is the estimate, with no weight."""

    values: Array
    weights: Array
    status: Array


def targets_at(draws: Draws, fit: Fitted, target: Target) -> Array:
    """ψ for each draw, or NaN where it is not accurate."""
    target = for_draws(target, fit.given, draws.values)
    shape, width = draws.values.shape[:1], target.width(fit.given)
    return map_lanes(
        _target_kernel,
        (),
        draws.values,
        (fit.given, target),
        shape,
        width,
        one_off=not (isinstance(target, PooledTarget) or any_integral(fit.given)),
    )


def _target_kernel(values: Array, shared: tuple[tuple[Distribution, ...], Target]) -> Array:
    given, target = shared
    return nan_unless(*target(target.layout.laws(given, values)))


def quantile_bounds(draws: Draws, psi: Array, miss: Array, side: str, has_estimate: bool = True) -> Bounds:
    """`psi` is from `targets_at`. The standard error is left at 0. If `has_estimate`, that is the first draw."""
    ends = []
    for sign in (-1 if upper else 1 for upper in IS_UPPER[side]):
        end = lower_bound(sign * psi, draws.weights, miss)
        # An edge's estimate is the end of its possible range, so an exact interval would leave the estimate out.
        ends.append(sign * jnp.where(has_estimate & (miss < 0.5) & (sign * psi[0] < end), sign * psi[0], end))
    tail = jnp.minimum(miss, 1 - miss)
    status = first_fault(
        (draws.status != 0, draws.status),
        (~is_usable(miss, side), Status.INVALID_PARAMETER),
        ((tail * len(psi) < 2) | (jnp.where(jnp.isnan(psi), draws.weights, 0).sum() > tail / 4), Status.NO_BOUND),
    )
    return Bounds(psi[0], jnp.zeros_like(psi[0]), jnp.stack(ends), status)


@stage(0, 1, 2)
def _summarised(method: str, side: str, transform: str, draws: Draws, psi: Array, miss: Array) -> Estimate:
    bounds = quantile_bounds(draws, psi, miss, side)
    se = nan_unless(spread_of(psi, draws.weights, psi[0], transform), bounds.status == 0)
    return assemble(bounds, miss, method, side, transform, se)


def from_draws(method: str, side: str, fit: Fitted, target: Target, draws: Draws, miss: Array) -> Estimate:
    """For one data set."""
    found = _summarised(method, side, target.transform, draws, targets_at(draws, fit, target), miss)
    return (
        found._replace(shares=fit.shares_from(_slopes(fit._replace(samples=None), target)))
        if isinstance(fit, Fits)
        else found
    )


@stage()
def _slopes(fit: Fitted, target: Target) -> Array:
    return target.linearised(fit.given, fit.estimates, fit.covariance_root).slopes


class Quantiles(Method):
    """What it has `prepared` is the `Draws` of one data set."""

    has_lanes: ClassVar[bool] = False
    has_estimate: ClassVar[bool] = True

    def caution(self, layout: Layout) -> str:
        return ""

    def estimates(self, fit: Fitted, targets: list[Target], miss: Array, side: str) -> list[Estimate]:
        return self.estimates_from(self.draw_count(fit.layout, miss), fit, targets, miss, side)

    def estimates_from(self, count: int, fit: Fitted, targets: list[Target], miss: Array, side: str) -> list[Estimate]:
        """From so many draws for each data set."""
        width = count * draw_width(fit, targets, 4)
        return over_fits(_estimates, (self, count, side), None, fit, False, (targets, miss), width)

    def bounds(self, side: str, chunk: Chunk, target: Target, searched: None) -> Bounds:
        """A sampled bound takes its derivatives in the model from a few draws near it, since each needs the sampler."""
        fit, draws = chunk.fit, chunk.prepared
        psi = targets_at(draws, fit, without_slopes(target) if target.is_sampled else target)
        bounds = _quantile_bounds(draws, psi, chunk.miss, side, self.has_estimate)
        if isinstance(target, ModelTarget) and target.is_sampled:
            again = Partial(_with_slopes, bounds.ends, fit._replace(samples=None), target, draws, psi)
            bounds = bounds._replace(ends=with_lazy_slopes(bounds.ends, again))
        return jax.tree.map(lambda x: x[..., None], bounds)


def _estimates(
    method: Quantiles, count: int, side: str, _: None, fit: Fitted, shared: tuple[list[Target], Array]
) -> list[Estimate]:
    (targets, miss), draws = shared, method.prepared(fit, count)
    return [from_draws(method.name, side, fit, target, draws, miss) for target in targets]


def _with_slopes(ends: Array, fit: Fitted, target: ModelTarget, draws: Draws, psi: Array) -> Array:
    gaps = jnp.where(draws.weights > 0, jnp.abs(psi - ends[0]), jnp.inf)
    rows = jnp.argsort(lax.stop_gradient(gaps))[:_NEAREST]
    laws = reshaped(fit.layout.laws(fit.given, draws.values[rows].T), (_NEAREST,))
    return ends + lax.map(functools.partial(slopes_in_model, target), laws).mean()


class Credible(Quantiles):
    """For a design on a posterior, which brings its own draws."""

    name, needs_data, has_estimate = "posterior", False, False


_quantile_bounds = stage(3, 4)(quantile_bounds)
