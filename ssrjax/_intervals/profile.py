"""The search for the points at which the signed root r, or its correction r*, has a wanted value.

The search follows the curve of constrained maxima. For an aim τ it minimises

    deviance / 2 + STIFFNESS / 2 (ψ - τ)²,

whose minimum is the constrained maximum at whatever ψ it reaches, and then moves τ until r or r* has the wanted value.
ψ is measured in standard errors from the estimate, and the coordinates and axes are those of `surface`.

The search sees the model only through expansions of the deviance, of ψ and of φ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_wide, without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.derivatives import series
from ssrjax._fit.layout import Layout
from ssrjax._intervals.signed_root import Canonical, Found, Likelihood, Scale, origin_for, statistic_at, target_at
from ssrjax._intervals.surface import Surface, deviance_at
from ssrjax._intervals.target import FunctionTarget, Linearised, Target, standard_error
from ssrjax._math import linalg
from ssrjax._math.logspace import select
from ssrjax._solve import newton
from ssrjax._solve.driver import loop
from ssrjax._solve.newton import Local, Precision, tolerance_for
from ssrjax._solve.scalar import Bracket, Past

_STIFFNESS = 6.0
_SLOPE = _STIFFNESS / (1 + _STIFFNESS)
"""dr/dτ, if the likelihood is normal and ψ linear."""
_MAX_ROUNDS = 40
_LEEWAY = 20.0
"""How much higher than at the estimate the merit may be at a start."""
_LEVEL_BEYOND = 100.0
"""After a late entry, the data often allow a law that has lost nearly all its units before it. The likelihood then
levels off along a curved valley. If it is still high at this many standard errors, the bound is the end of the range.
"""


def linearised_on(likelihood: Likelihood, target: Target, bounds: int) -> Linearised:
    """`Target.linearised` for a regular fit, from the expansion that the search will compile anyway."""
    whitening = likelihood.surface.whitening
    origin = origin_for(whitening, _groups(whitening.layout, target).shape[1], bounds)
    return _first_order(target_at(target, whitening, origin), target.transform)


@stage(1)
def _first_order(local: Local, transform: str) -> Linearised:
    slopes = local.gradient[:, 0, 0]
    return Linearised(local.value[0, 0], local.extra[0, 0] > 0, standard_error(slopes, transform), slopes)


def _groups(layout: Layout, target: Target) -> np.ndarray:
    """For each start, which coordinates it moves: all of them, or those of one of two groups of sides.

    With a spread of its own on each side, either can take the blame, and the constrained maximum may be double.
    """
    owners = [layout.parameters[i].owners for i in layout.columns]
    own = [side for (side, _), *others in owners if not others]
    simple = not isinstance(target, FunctionTarget) and len(layout.sides) == 2 and len(set(own)) == len(own)
    if len(set(own)) < 2 or simple:
        return np.ones((len(owners), 1), bool)
    on_last = np.array([[side for side, _ in each] == [max(own)] for each in owners])
    return np.stack([~on_last, on_last], 1)


class _Setting(NamedTuple):
    """What stays the same throughout a search."""

    scale: Scale
    z: Array
    directions: Array
    """For each start, a unit vector along which ψ rises."""
    kick: Array
    """An edge at its bound is a stationary point, so each start is moved off it."""
    precision: Precision
    may_level: tuple[()] | None
    """() if the likelihood may level off."""


class _Reached(NamedTuple):
    """What is kept beside the merit's expansion."""

    w: Array
    psi: Array
    accurate: Array
    half_deviance: Array
    slope: Array


class _Hunt(NamedTuple):
    """The search for τ."""

    tau: Array
    bracket: Bracket
    past: Past
    """Of τ and the miss in r."""
    past_psi: Array
    inner: newton.Search
    """For the minimum at this τ, from each start."""
    answer: Array
    """w, and then ψ."""
    active: Array
    rounds: Array


def _limits(z: Array) -> tuple[float, float]:
    """How near to the estimate r* is trusted, and the miss in it that ends the search."""
    return (3e-3, 2e-6) if is_wide(z) else (0.25, 4e-3)


def _beside(tau: Array) -> Array:
    """r* is 0 / 0 at the estimate, so an aim very near it is reached from just outside."""
    near = _limits(tau)[0]
    return jnp.where(jnp.abs(tau) < near, jnp.where(tau < 0, -near, near), tau)


def _inner_search(w: Array, tau: Array, active: Array) -> newton.Search:
    """Where ψ grows fast, a start may overshoot to where it has no derivatives. The estimate is the way back."""
    zeros = jnp.zeros_like(w[0])
    blank = Local(zeros, w, linalg.identity(len(w), w), _Reached(w, zeros, zeros, zeros, w))
    search = newton.begin(w, jnp.broadcast_to(active, zeros.shape), blank)
    return newton.with_fallback(search, _STIFFNESS / 2 * tau**2 + _LEEWAY)


@stage(0)
def _begin(
    transform: str, surface: Surface, groups: np.ndarray, estimate: Linearised, z: Array, status: Array
) -> tuple[_Setting, _Hunt]:
    scale, wide = Scale.of(estimate, transform), is_wide(z)
    active = (status == 0) & jnp.isfinite(estimate.psi) & (estimate.se > 0) & jnp.isfinite(z[None, :, None])
    z = jnp.broadcast_to(z[None, :, None], active.shape)
    w = ((estimate.slopes / estimate.se)[:, None] * groups[..., None])[:, :, None]
    length = jnp.sqrt((w**2).sum(0))
    directions = w / jnp.where(length > 0, length, 1)
    kick = np.array([0.5 * bool(p.edge) for p in surface.whitening.layout.parameters], z.dtype)[:, None, None, None]
    size = surface.size() + _STIFFNESS * (1e3 if wide else 3) * (1 + jnp.abs(scale.origin)) / scale.unit
    precision = Precision(tolerance_for(z) * (1 if wide else 4), surface.whitening.resolution(), size)
    may_level = any(side.is_late for side in surface.whitening.layout.sides)
    precision = precision._replace(max_steps=30) if may_level else precision
    zeros, answer = jnp.zeros_like(z), jnp.full((len(w) + 1, *z.shape), jnp.nan, z.dtype)
    bracket, inner = (
        Bracket.of(zeros - jnp.inf, zeros + jnp.inf),
        _inner_search(z * directions + kick, z / _SLOPE, active),
    )
    hunt = _Hunt(z / _SLOPE, bracket, Past.of(zeros, -z), zeros, inner, answer, active, jnp.int32(0))
    return _Setting(scale, z, directions, jnp.asarray(kick), precision, () if may_level else None), hunt


@stage()
def _descend(setting: _Setting, tau: Array, state: newton.Search, deviance: Local, psi: Local) -> newton.Search:
    """One step towards the merit's minimum."""
    penalty, slope, bend = series(
        lambda x: _STIFFNESS / 2 * (setting.scale.inward(x) - _beside(tau)) ** 2, psi.value, 2
    )
    hessian = deviance.hessian + slope * psi.hessian + bend * psi.gradient[:, None] * psi.gradient
    reached = _Reached(state.x, setting.scale.inward(psi.value), psi.extra, deviance.value, deviance.gradient)
    merit = Local(deviance.value + penalty, deviance.gradient + slope * psi.gradient, hessian, reached)
    return newton.advance(state, merit, setting.precision)


@stage()
def _best_start(search: newton.Search) -> tuple[Local, Array]:
    """A start that failed below the best one that converged means that the latter is not the maximum."""
    assert search.last is not None
    value = search.last.value
    values = jnp.where(jnp.isnan(value), jnp.inf, value + jnp.where(search.found, 0, _limits(value)[1]))
    second = values[-1:] < values[:1]
    return jax.tree.map(lambda x: jnp.where(second, x[..., -1:, :, :], x[..., :1, :, :]), (search.last, search.found))


@stage()
def _aim_again(
    setting: _Setting,
    hunt: _Hunt,
    search: newton.Search,
    best: tuple[Local, Array],
    here: Canonical | None,
    anchor: Canonical | None,
) -> _Hunt:
    (merit, found), z, tau, past, close = best, setting.z, hunt.tau, hunt.past, _limits(hunt.tau)[1]
    reached, shift = merit.extra, _SLOPE * (tau - _beside(tau))
    deviance = Local(reached.half_deviance, reached.slope, merit.hessian)
    miss = statistic_at(deviance, merit.hessian, jnp.sign(_beside(tau)), here, anchor)[0] - z + shift
    good = found & (reached.accurate > 0) & jnp.isfinite(miss)
    miss, psi = jnp.where(good, miss, jnp.nan), reached.psi + shift

    # A failure is taken to lie beyond the bound, so the search turns back towards the last point that worked.
    reach = 1 + (jnp.abs(tau) if setting.may_level is None else jnp.minimum(jnp.abs(tau), 2))
    move = jnp.where(good, past.move_towards_zero(tau, miss, _SLOPE, reach), (past.x - tau) / 2)
    aim, bracket = hunt.bracket.narrowed(tau, jnp.where(good, miss > 0, tau > past.x)).step(tau, move)
    width, rise = bracket.high - bracket.low, miss - past.value
    hit = jnp.abs(miss) < close + 10 * setting.precision.resolution
    # Where two maxima change places r* jumps, and the bracket closes on the jump.
    jumped = (width < close) & (miss * past.value < 0) & (jnp.abs(tau - past.x) < 2 * close)
    rate = jnp.clip(jnp.where(rise * (tau - past.x) > 0, (psi - hunt.past_psi) / rise, 1), 0, 100)
    final = jnp.concatenate([reached.w, jnp.where(hit, psi - miss * rate, psi)[None]])
    answer = jnp.where(hunt.active & (hit | jumped), final, hunt.answer)
    if setting.scale.compressed:  # a probability whose bound lies where it underflows has the bound 0
        vanishes = good & (miss > 0) & (setting.scale.outward(psi) < 0.9 * np.log(jnp.finfo(z.dtype).tiny))
        answer = answer.at[-1].set(jnp.where(hunt.active & vanishes & ~hit, -jnp.inf, answer[-1]))
    if setting.may_level is not None:
        allowed = jnp.where(good, miss * z < 0, 2 * reached.half_deviance < z**2) & (psi * z > 0)
        is_open = hunt.active & ~hit & allowed & ((reached.w**2).sum(0) > _LEVEL_BEYOND**2)
        answer, hit = answer.at[-1].set(jnp.where(is_open, z * jnp.inf, answer[-1])), hit | is_open

    radius = jnp.clip(_SLOPE * aim, -jnp.abs(z) - 1, jnp.abs(z) + 1)
    warm = search.found & ((len(search.found) == 1) | (jnp.abs(aim - tau) < 0.2)) & (aim * tau > 0)
    starts = jnp.where(warm, search.x * jnp.clip(aim / tau, 0.7, 1.3), radius * setting.directions + setting.kick)
    going = hunt.active & ~hit & ~jumped & (hunt.rounds < _MAX_ROUNDS) & (width > close / 16)
    past_psi, inner = select(good, psi, hunt.past_psi), _inner_search(starts, aim, going)
    return _Hunt(aim, bracket, past.after(tau, miss), past_psi, inner, answer, going, hunt.rounds + 1)


def search(likelihood: Likelihood, target: Target, estimate: Linearised, z: Array, status: Array) -> Found:
    """The points at which r or r* equals each z. They are NaN where there is no such point."""
    likelihood, target, estimate, z = without_slopes((likelihood, target, estimate, z))
    surface, whitening = likelihood.surface, likelihood.surface.whitening
    setting, start = _begin(target.transform, surface, _groups(whitening.layout, target), estimate, z, status)

    def round_(hunt: _Hunt) -> _Hunt:
        def step(state: newton.Search) -> newton.Search:
            expansions = deviance_at(surface, state.x), target_at(target, whitening, state.x)
            return _descend(setting, hunt.tau, state, *expansions)

        minima = loop(step, hunt.inner)
        best = _best_start(minima)
        return _aim_again(setting, hunt, minima, best, likelihood.canonical(best[0].extra.w), likelihood.anchor)

    return Found(setting.scale, loop(round_, start).answer)
