"""Bounds from the likelihood's signed root r, and from its correction r* = r + log(q / r) / r.

The search follows the curve of constrained maxima. For an aim τ it minimises

    deviance / 2 + STIFFNESS / 2 (ψ - τ)²,

whose minimum is the constrained maximum at whatever ψ it reaches, and then moves τ until r or r* has the
wanted value. Coordinates w are whitened at the estimate, and ψ is measured in standard errors from it.
Arrays have the axes (coordinate or observation, start, bound, lane).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._core.arrays import added, is_wide
from ssrjax._core.pytree import Pytree
from ssrjax._distributions.base import Distribution
from ssrjax._fit.axis import Axis
from ssrjax._fit.data import Data
from ssrjax._fit.layout import Layout
from ssrjax._fit.maximum import all_points
from ssrjax._fit.results import Fitted
from ssrjax._intervals.target import FunctionTarget, Target
from ssrjax._math import linalg
from ssrjax._math.logspace import select
from ssrjax._solve.driver import loop
from ssrjax._solve.newton import Local, expand, implicit, jacobian, minimize, tolerance_for

_STIFFNESS = 6.0
_SLOPE = _STIFFNESS / (1 + _STIFFNESS)
"""dr/dτ, if the likelihood is normal and ψ linear."""
_MAX_ROUNDS = 40


class _Anchor(NamedTuple):
    """What q needs from the estimate."""

    directions: list[Any]
    """For each sample, how it moves with w."""
    phi: Array
    log_scale: Array


class _Problem(Pytree):
    target: Target
    given: tuple[Distribution, ...]
    data: list[Data | None]
    axes: tuple[Axis, ...]
    centre: Array
    root: Array
    best: list[Any]
    """Each row's log-likelihood at the estimate."""
    origin: Array
    unit: Array
    anchor: _Anchor | None

    def laws(self, w: Array) -> tuple[Distribution, ...]:
        coordinates = self.centre + linalg.apply(self.root, w)
        return self.target.layout.laws(
            self.given, [axis.value(x) for axis, x in zip(self.axes, coordinates, strict=True)]
        )

    def half_deviance(self, w: Array) -> Array:
        # Differences are taken row by row, which keeps the rounding small for a large sample.
        rows = zip(self.data, self.best, self.laws(w), strict=True)
        return added(data.total(best - data.pointwise(law)) for data, best, law in rows if data)

    def psi(self, w: Array) -> tuple[Array, Array]:
        psi, accurate = self.target(self.laws(w))
        return (_compress(psi, self.target) - self.origin) / self.unit, accurate

    def phi(self, w: Array, directions: list[Any]) -> Array:
        """A local canonical parameter: the log-likelihood's slope along `directions` in the sample space."""
        rows = zip(self.data, self.laws(w), directions, strict=True)
        return added(_slope(data, law, moves) for data, law, moves in rows if data)

    def root_statistic(self, w: Array, hessian: Array, sign: Array) -> tuple[Array, Array]:
        """r, or r* if there is an anchor, at a constrained maximum. Also the deviance's unit gradient there."""
        half, slope = jacobian(self.half_deviance, w)
        r, normal = sign * jnp.sqrt(2 * half), slope / jnp.sqrt((slope**2).sum(0))
        if self.anchor is None:
            return r, normal
        # Replacing the normal direction in each matrix leaves the determinant over the nuisance directions.
        directions, outer = self.anchor.directions, normal[:, None] * normal
        across = linalg.identity(len(w), w) - outer
        phi, slopes = jacobian(lambda w: self.phi(w, directions), w)
        departure = linalg.product(linalg.transpose(slopes), across) + (self.anchor.phi - phi)[:, None] * normal
        nuisance = linalg.product(across, linalg.product(hessian, across)) + outer
        log_q = linalg.log_abs_det(departure) - linalg.log_abs_det(nuisance) / 2 + self.anchor.log_scale
        return r + (log_q - jnp.log(2 * half) / 2) / r, normal


def _compress(psi: Array, target: Target) -> Array:
    """Far in a tail, logit R grows exponentially in the coordinates. This keeps the valley of the search straight."""
    return 4 * jnp.arcsinh(psi / 4) if target.transform == "logit" else psi


def _expanded(psi: Array, target: Target) -> Array:
    return 4 * jnp.sinh(psi / 4) if target.transform == "logit" else psi


def _pose(fit: Fitted, target: Target, psi: Array, se: Array, corrected: bool) -> _Problem:
    layout, data, values = fit._layout, fit._data(), fit._values
    points = all_points(layout, fit._given, data)
    axes = tuple(Axis.around(p, value, data, points) for p, value in zip(layout.parameters, values, strict=True))
    located = [axis.locate(value, row) for axis, value, row in zip(axes, values, fit._root, strict=True)]
    centre, root = (jnp.stack(items)[..., None, None, :] for items in zip(*located, strict=True))
    data = jax.tree.map(lambda x: x[:, None, None], data)
    best = [rows and rows.pointwise(law) for rows, law in zip(data, layout.laws(fit._given, values), strict=True)]
    origin, unit = lax.stop_gradient(jax.jvp(lambda psi: _compress(psi, target), (psi,), (se,)))
    problem = _Problem(target, fit._given, data, axes, centre, root, best, origin, unit, None)
    if not corrected:
        return problem
    zero = jnp.zeros_like(centre)
    directions = [rows and _directions(problem, i, rows, zero) for i, rows in enumerate(data)]
    phi, slopes = jacobian(lambda w: problem.phi(w, directions), zero)
    return problem._replace(anchor=_Anchor(directions, phi, -linalg.log_abs_det(slopes)))


def _directions(problem: _Problem, side: int, data: Data, zero: Array) -> dict[str, Array]:
    """How a sample is taken to move with each coordinate.

    Complete data move at fixed cdf values (Fraser, Reid and Wu), and so do data censored at given ranks.
    Under other censoring the number of failures varies too, so it is the rows' counts that move, along
    their scores (Severini's empirical form of Skovgaard's correction). A share of 1 / (1 + failures) of the
    first kind keeps that from being singular when there are very few distinct rows.
    """

    def at_fixed_cdf(x: Array) -> Array:
        along_w = jacobian(lambda w: problem.laws(w)[side]._to_score(x), zero)[1]
        along_x = jax.jvp(problem.laws(zero)[side]._to_score, (x,), (jnp.ones_like(x),))[1]
        return jnp.where(along_x > 0, -along_w / jnp.where(along_x > 0, along_x, 1), 0)

    if data.kind in ("complete", "progressive"):
        return {"lower": at_fixed_cdf(data.lower)}
    share = jnp.where(data.count(~data.exact) > 0, 1 / (1 + data.informative()), 1)
    scores = jacobian(lambda w: data.pointwise(problem.laws(w)[side]), zero)[1]
    moves = {
        name: share * at_fixed_cdf(getattr(data, name)) for name in ("lower", "upper")[: 1 + (data.kind == "interval")]
    }
    return moves | {"counts": (1 - share) * (scores - (jax.vmap(data.total)(scores) / data.count())[:, None])}


def _slope(data: Data, law: Distribution, moves: dict[str, Array]) -> Array:
    def along(name: str) -> Array:
        if name == "counts":
            return data.pointwise(law)
        ends = getattr(data, name)
        return jax.jvp(lambda x: data._replace(**{name: x}).pointwise(law), (ends,), (jnp.ones_like(ends),))[1]

    return jax.vmap(data.total)(added(along(name) * move for name, move in moves.items()))


def _starts(layout: Layout, target: Target, slopes: Array) -> Array:
    """Unit vectors along which ψ rises: the Wald direction, or its parts on two groups of sides.

    With a spread of its own on each side, either can take the blame, and the constrained maximum may be double.
    """
    owners = [layout.parameters[i].owners for i in layout.columns]
    own = [side for (side, _), *others in owners if not others]
    simple = not isinstance(target, FunctionTarget) and len(layout.sides) == 2 and len(set(own)) == len(own)
    masks = np.ones((len(owners), 1), bool)
    if len(set(own)) > 1 and not simple:
        on_last = np.array([[side for side, _ in each] == [max(own)] for each in owners])
        masks = np.stack([~on_last, on_last], 1)
    w = (slopes[:, None] * masks[..., None])[:, :, None]
    length = jnp.sqrt((w**2).sum(0))
    return w / jnp.where(length > 0, length, 1)


class _Hunt(NamedTuple):
    """The search for τ: secant steps, kept within the bracket found so far."""

    tau: Array
    low: Array
    high: Array
    known: tuple[Array, Array, Array]
    """τ, the miss in r and ψ at the last point that worked."""
    starts: Array
    answer: Array
    """w, and then ψ."""
    active: Array
    rounds: Array


def _hunt(problem: _Problem, directions: Array, z: Array, active: Array) -> Array:
    wide, size = is_wide(z), len(directions)
    near, close = (3e-3, 2e-6) if wide else (0.25, 4e-3)
    spreads = jnp.sqrt((problem.root**2).sum(1))
    resolution = jnp.stack(
        [axis.resolution() / spread for axis, spread in zip(problem.axes, spreads, strict=True)]
    ).max(0)
    rounding = added(data.total(jnp.abs(best)) for data, best in zip(problem.data, problem.best, strict=True) if data)
    rounding += _STIFFNESS * (1e3 if wide else 3) * (1 + jnp.abs(problem.origin)) / problem.unit
    # An edge at its bound is a stationary point, so start off it.
    kick = np.array([0.5 * bool(axis.parameter.edge) for axis in problem.axes], z.dtype)[:, None, None, None]

    def step(hunt: _Hunt) -> _Hunt:
        # r* is 0 / 0 at the estimate, so an aim very near it is reached from just outside.
        tau = jnp.where(jnp.abs(hunt.tau) < near, jnp.where(hunt.tau < 0, -near, near), hunt.tau)

        def merit(w: Array) -> tuple[Array, Any]:
            psi, accurate = problem.psi(w)
            return problem.half_deviance(w) + _STIFFNESS / 2 * (psi - tau) ** 2, (w, psi, accurate.astype(w.dtype))

        w, zeros = hunt.starts, jnp.zeros_like(hunt.starts[0])
        blank = Local(zeros, w, linalg.identity(size, w), (w, zeros, zeros))
        search = minimize(
            lambda w: expand(merit, w), w, jnp.broadcast_to(hunt.active, zeros.shape),
            tolerance=tolerance_for(w) * (1 if wide else 4), resolution=resolution, size=rounding, blank=blank,
        )  # fmt: skip
        # A start that failed below the best one that converged means that the latter is not the maximum.
        values = jnp.where(jnp.isnan(search.last.value), jnp.inf, search.last.value + jnp.where(search.found, 0, close))
        second = values[-1:] < values[:1]
        local, found = jax.tree.map(
            lambda x: jnp.where(second, x[..., -1:, :, :], x[..., :1, :, :]), (search.last, search.found)
        )
        w, psi, accurate = local.extra
        statistic = problem.root_statistic(w, local.hessian, jnp.sign(tau))[0]
        miss, psi = statistic - z + _SLOPE * (hunt.tau - tau), psi + _SLOPE * (hunt.tau - tau)
        good = found & (accurate > 0) & jnp.isfinite(miss)

        tau, (last_tau, last_miss, last_psi) = hunt.tau, hunt.known
        above = jnp.where(good, miss > 0, tau > last_tau)  # a failure is taken to lie beyond the bound
        low, high = jnp.where(above, hunt.low, tau), jnp.where(above, tau, hunt.high)
        rise = miss - last_miss
        usable = rise * (tau - last_tau) > 0
        reach = 1 + jnp.abs(tau)
        aim = tau - jnp.clip(miss * jnp.where(usable, (tau - last_tau) / rise, 1 / _SLOPE), -reach, reach)
        bracketed = jnp.isfinite(high - low)
        halve = ~good | (bracketed & ((aim <= low) | (aim >= high) | (jnp.abs(miss) > 0.7 * jnp.abs(last_miss))))
        aim = jnp.where(halve, jnp.where(bracketed, (low + high) / 2, (tau + last_tau) / 2), aim)

        hit = good & (jnp.abs(miss) < close + 10 * resolution)
        # Where two maxima change places r* jumps, and the bracket closes on the jump.
        jumped = good & (high - low < close) & (miss * last_miss < 0) & (jnp.abs(tau - last_tau) < 2 * close)
        final = jnp.where(hit, psi - miss * jnp.clip(jnp.where(usable, (psi - last_psi) / rise, 1), 0, 100), psi)
        answer = jnp.where(hunt.active & (hit | jumped), jnp.concatenate([w, final[None]]), hunt.answer)
        radius = jnp.clip(_SLOPE * aim, -jnp.abs(z) - 1, jnp.abs(z) + 1)
        warm = search.found & ((directions.shape[1] == 1) | (jnp.abs(aim - tau) < 0.2)) & (aim * tau > 0)
        starts = jnp.where(warm, search.x * jnp.clip(aim / tau, 0.7, 1.3), radius * directions + kick)
        going = hunt.active & ~hit & ~jumped & (hunt.rounds < _MAX_ROUNDS) & (high - low > close / 16)
        return _Hunt(aim, low, high, select(good, (tau, miss, psi), hunt.known), starts, answer, going, hunt.rounds + 1)

    z = jnp.broadcast_to(z, active.shape)
    zeros = jnp.zeros_like(z)
    answer = jnp.full((size + 1, *z.shape), jnp.nan, z.dtype)
    start = _Hunt(
        z / _SLOPE,
        zeros - jnp.inf,
        zeros + jnp.inf,
        (zeros, -z, zeros),
        z * directions + kick,
        answer,
        active,
        jnp.int32(0),
    )
    return loop(step, start).answer


def _conditions(problem: _Problem, z: Array, answer: Array) -> Array:
    """Zero at a bound: w is a constrained maximum, its statistic is z, and ψ is its value."""
    w, psi = answer[:-1], answer[-1]
    likelihood, constraint = expand(problem.half_deviance, w), expand(lambda w: problem.psi(w)[0], w)
    multiplier = (likelihood.gradient * constraint.gradient).sum(0) / (constraint.gradient**2).sum(0)
    statistic, normal = problem.root_statistic(
        w, likelihood.hessian - multiplier * constraint.hessian, jnp.sign(multiplier)
    )
    stationary = likelihood.gradient - multiplier * constraint.gradient
    return jnp.concatenate([stationary + normal * (statistic - z), (psi - constraint.value)[None]])


def likelihood_ends(
    fit: Fitted, target: Target, psi: Array, se: Array, slopes: Array, z: Array, corrected: bool
) -> Array:
    """ψ where r, or r* if `corrected`, equals each z. It is NaN where there is no such point."""
    problem = _pose(fit, target, psi, se, corrected)
    z = z[None, :, None]
    active = (fit.status == 0) & jnp.isfinite(psi) & (se > 0) & jnp.isfinite(z)
    directions = _starts(fit._layout, target, slopes / se)
    answer = _hunt(*lax.stop_gradient((problem, directions, z)), active)
    answer = implicit(Partial(_conditions, problem, z), answer)
    return _expanded(problem.origin + problem.unit * answer[-1, 0], target)
