"""Expectations over a standard law, in log space, with an error estimate and derivatives of any order.

An integral has two parts. The first chooses the nodes, and is never differentiated: `survey` finds the range and tries
the short rule on it, and `adaptive` refines the lanes that fail that rule's check. The second, `summation`, is a plain
sum over the chosen nodes, and every derivative is one of that sum.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ssrjax._core.arrays import is_eager, without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.derivatives import with_lazy_slopes
from ssrjax._core.sparse import only_where
from ssrjax._core.types import AnyArray, Flags
from ssrjax._integrate.adaptive import panel_budget, refine
from ssrjax._integrate.integrand import Aim, Chance, Integral, Integrand, Nodes, Scores, Sum, Weighed, tolerance
from ssrjax._integrate.panels import EVEN, Rule
from ssrjax._integrate.summation import summed_again
from ssrjax._integrate.survey import Probed, first_probes, survey
from ssrjax._math import logspace as ls
from ssrjax._math.standard import Standard
from ssrjax._solve.driver import loop


class _Chosen(NamedTuple):
    result: Integral
    low: Array
    high: Array
    rule: Rule


def integrate(
    fn: Integrand,
    standard: Standard,
    breaks: Array,
    *,
    monotone: bool,
    depth: float = np.inf,
    tighten: float = 1,
    nodes: Nodes | None = None,
    edges: Array | None = None,
) -> Integral:
    """The expectation of `fn(T)`, for T from `standard`.

    Args:
        breaks: Scores at which `fn` is not smooth, with their derivatives. Infinite ones are ignored.
        monotone: Whether `fn` is, and is positive. If so the range is found from true bounds, and the short rule is
            tried. If not, the breaks are probed too, and should include any narrow feature.
        depth: Probabilities beyond exp(-depth) are not probed; what the range leaves out counts as error.
        tighten: The factor by which the caller will amplify the error.
        nodes: The values that `fn` takes at each T, and a density in place of the standard's, with no heavier tails.
        edges: The scores of the least and the greatest value that floats can hold, and then of two a little further
            in. How much `fn` still changes there counts as error.
    """
    weighed = Weighed(fn, nodes or Scores(Partial(_standard_logpdf, standard)))
    aim = Aim(float(tighten), monotone, weighed.is_undecided)
    if is_eager((weighed, breaks, edges)):  # so that more models share the stages
        breaks = jax.device_put(
            np.append(breaks, np.full(-breaks.size % 4 if breaks.size else 4, np.inf, breaks.dtype))
        )
    grid = first_probes(standard, depth, 0 if monotone else breaks.size).astype(breaks.dtype)
    frozen, cuts, ends = without_slopes((weighed, breaks, np.zeros(4, grid.dtype) if edges is None else edges))
    choose = functools.partial(_choose, grid, cuts, ends, aim)
    if isinstance(fn, Chance) and fn.careful is not None:
        weighed, chosen = _with_enough_care(choose, frozen, weighed)
    else:
        chosen = choose(frozen, np.True_)
    result, *rule = chosen
    again = Partial(summed_again, result.ratio, weighed.on_side(result.holds), breaks, *rule)
    return result._replace(ratio=with_lazy_slopes(result.ratio, again))


def _choose(grid: np.ndarray, breaks: Array, edges: AnyArray, aim: Aim, weighed: Weighed, active: Flags) -> _Chosen:
    points: Any = np.zeros(len(grid) + (0 if aim.monotone else breaks.size), grid.dtype)
    like = (weighed(points) if is_eager(weighed) else jax.eval_shape(weighed, points))[0]
    found = survey(weighed, grid, breaks, edges, aim, len(like.log_abs), active)
    problem = weighed.on_side(found.holds), found.low, found.high, found.bulk, breaks, aim
    if aim.monotone:
        needed, short = _short_rule(panel_budget(breaks.size, len(like.log_abs)), found, active)
        result, rule = only_where(needed, functools.partial(refine, like), problem, short)
    else:
        result, rule = refine(like, active, *problem)
    holds = weighed.on_side(found.holds).fn.holds if isinstance(weighed.fn, Chance) else None  # type: ignore[attr-defined]
    return _Chosen(_finished(result, found.omitted)._replace(holds=holds), found.low, found.high, rule)


@stage(0)
def _short_rule(budget: int, found: Probed, active: Flags) -> tuple[Flags, tuple[Sum, Rule]]:
    """Whether the careful rule is needed, and else the result."""
    ends = np.minimum(np.arange(budget + 1) / 2, 1).astype(found.low.dtype)
    kinds = np.array([0, 0, EVEN], ends.dtype)[:, None]
    mesh = jnp.where(kinds > 0, kinds, found.low + (found.high - found.low) * np.stack([ends[:-1], ends[1:], ends[1:]]))
    share = jnp.broadcast_to(np.diff(ends), (len(found.log), budget))
    return active & ~found.passed, (Sum(found.log, None, found.error), Rule(mesh, share, jnp.int32(2)))


@stage()
def _finished(result: Sum, omitted: Array) -> Integral:
    error = result.error + ls.softplus(omitted - jnp.where(omitted == -jnp.inf, 0, jnp.maximum(result.log_abs, -1e35)))
    # Not a constant 1: under vmap, a custom derivative must be batched just as its value is.
    ratio = jnp.where(jnp.isnan(result.log_abs), result.log_abs, 1) if result.ratio is None else result.ratio
    return Integral(result.log_abs, ratio, error)


class _Attempt(NamedTuple):
    chosen: _Chosen
    careful: Flags
    active: Flags


def _with_enough_care(
    choose: Callable[[Weighed, Flags], _Chosen], frozen: Weighed, weighed: Weighed
) -> tuple[Weighed, _Chosen]:
    """Integrate a `Chance` as it is and, where that misses the tolerance, once more in its careful form."""

    def taking(weighed: Weighed, careful: Flags) -> Weighed:
        return weighed._replace(fn=weighed.fn._replace(careful=careful))  # type: ignore[attr-defined]

    def attempt(state: _Attempt) -> _Attempt:
        chosen = choose(taking(frozen, state.careful), state.active)
        return _judged(state._replace(chosen=state.chosen or chosen), chosen)

    start = _Attempt(None, frozen.fn.careful, np.True_)  # type: ignore[attr-defined,arg-type]
    if not is_eager(frozen):
        shapes = jax.eval_shape(choose, frozen, np.True_)
        start = start._replace(chosen=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    end = loop(attempt, start)
    return taking(weighed, end.careful), end.chosen


@stage()
def _judged(state: _Attempt, chosen: _Chosen) -> _Attempt:
    again = state.active & ~state.careful & (chosen.result.error > tolerance(chosen.result.log_abs) / 2).any()
    return _Attempt(ls.select(state.active, chosen, state.chosen), state.careful | again, again)


def _standard_logpdf(standard: Standard, t: Array) -> Array:
    return standard.logpdf(t)
