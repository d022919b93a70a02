"""Expectations over a standard law, in log space, with an error estimate and derivatives of any order.

An integral has two parts. The first chooses the nodes, and is never differentiated: `span` finds the range, `even`
tries a short rule on it, and `adaptive` refines the lanes that fail that rule's check. The second, `summation`, is a
plain sum over the chosen nodes, and every derivative is one of that sum.
"""

import enum
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._core.arrays import is_eager
from ssrjax._core.compiling import stage
from ssrjax._core.lanes import large_batch, stored
from ssrjax._core.sparse import only_where
from ssrjax._integrate.adaptive import panel_budget, refine
from ssrjax._integrate.even import EvenSum, even_rule, even_sum
from ssrjax._integrate.integrand import Integral, Integrand, Values, Weighed, aimed_error
from ssrjax._integrate.panels import EVEN, NODES, Rule
from ssrjax._integrate.span import Span, find_span, first_probes
from ssrjax._integrate.summation import with_derivatives
from ssrjax._math.standard import Standard

Law = TypeVar("Law")
Result = TypeVar("Result")

_PANELS = 18
"""The short rule's size. A small problem takes many nodes, so that it seldom has to compile the careful rule."""
_PANELS_IN_A_LARGE_BATCH = (2, 15)
"""Most lanes need only the first of these sizes."""


class Effort(enum.Enum):
    """Which rules an integral may use. The short one is only for an integrand that is positive and monotone."""

    SHORT = enum.auto()
    """For a solver's program, which it keeps small. The caller must look at the error, and may have to ask again."""
    AS_NEEDED = enum.auto()
    CAREFUL = enum.auto()


def integrate(
    fn: Integrand,
    standard: Standard,
    breaks: Array,
    *,
    monotone: bool,
    effort: Effort = Effort.CAREFUL,
    depth: float = np.inf,
    tighten: float = 1,
    logpdf: Callable[[Array], Array] | None = None,
) -> Integral:
    """The expectation of `fn(T)`, for T from `standard`.

    Args:
        breaks: Scores at which `fn` is not smooth, with their derivatives. Infinite ones are ignored.
        monotone: Whether `fn` is. If so the range is found from true bounds; if not, the breaks are
            probed too, and should include any narrow feature.
        depth: Probabilities beyond exp(-depth) are not probed; what the range leaves out counts as error.
        tighten: The factor by which the caller will amplify the error.
        logpdf: A density, as a pytree, to use in place of the standard's. Its tails must be no heavier.
    """
    weighed: Weighed = Partial(_weigh, fn, logpdf or Partial(_standard_logpdf, standard))
    grid = first_probes(standard, depth).astype(breaks.dtype)
    if is_eager((weighed, breaks)):
        return _stage_by_stage(weighed, grid, breaks, monotone, effort, tighten)
    frozen, still = lax.stop_gradient((weighed, breaks))
    probes = jax.ShapeDtypeStruct((len(grid) + (0 if monotone else breaks.size),), grid.dtype)
    like = jax.eval_shape(frozen, probes)[0]
    span = find_span(frozen, grid, None if monotone else still, len(like.log_abs))
    if effort is Effort.CAREFUL:
        result, rule = refine(frozen, span, still, like, monotone, tighten)
    else:
        result, rule = _short_first(frozen, span, still, like, tighten, effort)
        breaks = breaks[:0] if effort is Effort.SHORT else jnp.where(rule.mesh.broken[0] == EVEN, jnp.inf, breaks)
    return result._replace(ratio=with_derivatives(result.ratio, weighed, breaks, span, rule))


def _stage_by_stage(
    weighed: Weighed, grid: np.ndarray, breaks: Array, monotone: bool, effort: Effort, tighten: float
) -> Integral:
    """On concrete values, which have no derivatives. The breaks are padded, so that more models share the stages."""
    breaks = jax.device_put(np.append(breaks, np.full(-breaks.size % 4 if breaks.size else 4, np.inf, breaks.dtype)))
    like = weighed(jax.device_put(np.zeros(len(grid) + (0 if monotone else breaks.size), grid.dtype)))[0]
    span = find_span(weighed, grid, None if monotone else breaks, len(like.log_abs))
    if effort is not Effort.CAREFUL:
        result, fails = _verdict(even_sum(weighed, span, breaks, _PANELS, _PANELS), float(tighten))
        if not fails:
            return result
    return refine(weighed, span, breaks, like, monotone, tighten)[0]


def _short_first(
    weighed: Weighed, span: Span, breaks: Array, like: Values, tighten: float, effort: Effort
) -> tuple[Integral, Rule]:
    first, *finer = sizes = _PANELS_IN_A_LARGE_BATCH if large_batch.value else (_PANELS,)
    problem = weighed, span, breaks
    found = even_sum(*problem, first, sizes[-1])
    for panels in finer:
        again = functools.partial(even_sum, panels=panels, room=sizes[-1])
        found = only_where(_verdict(found, float(tighten))[1], again, problem, found)
    result, fails = _verdict(found, float(tighten))
    if effort is Effort.SHORT:
        return result, even_rule(span, found, sizes[-1])
    short = result, even_rule(span, found, panel_budget(breaks.size, len(like.log_abs)))
    return only_where(fails, functools.partial(refine, like=like, monotone=True, tighten=tighten), problem, short)


@stage()
def _verdict(found: EvenSum, tighten: float) -> tuple[Integral, Array]:
    """The short rule's result, and whether it fails its check. A NaN does not, since no other rule would mend it."""
    # Not a constant 1: under vmap, a custom derivative must be batched just as its value is.
    result = Integral(found.log, jnp.where(jnp.isnan(found.log), found.log, 1), found.error)
    return result, ((found.error > aimed_error(found.log, tighten)) & ~jnp.isnan(found.log)).any()


def at_points(fn: Callable[[Law, Array], Result]) -> Callable[[Law, Array], Result]:
    """A `stage` whose results have a last axis that follows the points.

    Concrete points are padded to one length, so that a law is compiled once for the probes and for both rules.
    """
    compiled = stage()(fn)

    @functools.wraps(fn)
    def call(law: Law, points: Array) -> Result:
        if not is_eager((law, points)) or not (spare := -len(points) % (_PANELS * NODES)):
            return compiled(law, points)
        results = compiled(law, jax.device_put(np.pad(points, (0, spare), mode="edge")))
        return jax.tree.map(lambda x: np.asarray(x)[..., : len(points)], results)

    return call


@at_points
def _standard_logpdf(standard: Standard, t: Array) -> Array:
    return standard.logpdf(t)


def _weigh(fn: Integrand, logpdf: Callable[[Array], Array], t: Array) -> tuple[Values, Array]:
    values = fn(t)
    return values._replace(log_abs=stored(values.log_abs)), logpdf(t)
