"""The search for Weibull and Gumbel shapes, at a fraction of the general search's cost.

Each `Linear` term is concave in its slope, and sees the data only through its total hazard. So a large batch finds the
slope in float32. One pass in float64 then gives the total hazard's Taylor series, which reaches from there to the
maximum. A lane that float32 left too far away takes further passes in float64.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.arrays import is_wide
from ssrjax._core.backends import large_batch
from ssrjax._core.derivatives import series
from ssrjax._fit.likelihood import Linear, Objective
from ssrjax._math.elementary import polynomial
from ssrjax._solve.convex import Descent, descend

_ORDER = 4
"""Of the Taylor series. The information takes two derivatives, which leaves an error of the last step's cube."""
_ROUGH, _NARROW, _WIDE = 1e-2, 5e-4, 5e-6
"""The last step's greatest size: on the way to float64, for float32 data, and for float64 data."""
_Summed = Callable[[Sequence[Array]], Array]
"""Adds what the terms give, over the samples that share one slope."""


def applies(objective: Objective) -> bool:
    return all(term is None or isinstance(term, Linear) for term in objective.terms)


def search(objective: Objective, active: Array) -> tuple[Objective, Array]:
    """The objective with its maximum at the origin, where its terms know their sums. Also whether that was found."""
    frozen, terms, axes, found = lax.stop_gradient(objective), list(objective.terms), list(objective.axes), active
    layout = objective.layout
    laws = layout.laws(frozen.given, [axis.origin for axis in frozen.axes])
    for index in layout.searched:  # no term has two of these, so each has a search of its own
        parameter, origin = layout.parameters[index], axes[index].origin
        sides = [side for side, _ in parameter.owners]
        own, slopes = zip(*(frozen.terms[side].without_units(laws[side]) for side in sides), strict=True)
        last, converged = _find_factor(
            functools.partial(layout.summed, parameter), own, slopes, jnp.broadcast_to(active, origin.shape)
        )
        for side, slope, sums in zip(sides, slopes, last.extra, strict=True):
            terms[side] = terms[side]._replace(known=_shifted(sums, slope * last.step))
        factor = last.x + last.step
        axes[index] = axes[index]._replace(origin=origin * factor if terms[sides[0]].reach is None else origin / factor)
        found &= layout.over_parts(converged, jnp.all)
    return objective._replace(terms=tuple(terms), axes=tuple(axes)), found


def _find_factor(
    summed: _Summed, terms: Sequence[Linear], slopes: Sequence[Array], active: Array
) -> tuple[Descent, Array]:
    """By how much the slopes must be multiplied, and whether that was found."""
    start = jnp.ones(active.shape, slopes[0].dtype)
    if is_wide(start) and large_batch():  # for a small batch, compiling a second loop takes longer than it saves
        narrow = functools.partial(jax.tree.map, lambda leaf: leaf.astype(jnp.float32))
        rough = _descend(summed, narrow(terms), narrow(slopes), narrow(start), active, _ROUGH, order=3)
        guess = (rough.x + rough.step).astype(start.dtype)
        start = jnp.where(jnp.abs(rough.step) <= _ROUGH * rough.x, guess, start)
    tolerance = _WIDE if is_wide(start) else _NARROW
    last = _descend(summed, terms, slopes, start, active, tolerance, _ORDER)
    return last, jnp.abs(last.step) <= tolerance * last.x


def _descend(
    summed: _Summed,
    terms: Sequence[Linear],
    slopes: Sequence[Array],
    start: Array,
    active: Array,
    tolerance: float,
    order: int,
) -> Descent:
    blank = [jnp.zeros((order + 1, *term.failures.shape), start.dtype) for term in terms]
    return descend(functools.partial(_expansion, summed, terms, slopes, order), start, active, tolerance, blank)


def _expansion(
    summed: _Summed, terms: Sequence[Linear], slopes: Sequence[Array], order: int, factor: Array
) -> tuple[list[Array], list[Array]]:
    """Minus the log-likelihood's derivatives in the factor, and each total hazard's series in its slope."""
    sums = [term.hazard_series(slope * factor, order) for term, slope in zip(terms, slopes, strict=True)]
    known = [term._replace(known=tuple(own)) for term, own in zip(terms, sums, strict=True)]
    size = summed([term.failures for term in terms])

    def value(factor: Array) -> Array:
        return -summed([term.at_slope(slope * factor).best for term, slope in zip(known, slopes, strict=True)]) / size

    return series(value, factor, 3)[1:], sums


def _shifted(derivatives: Array, step: Array) -> tuple[Array, ...]:
    """A function's value and first two derivatives, a small step from where it has these."""
    return tuple(polynomial([d / math.factorial(n) for n, d in enumerate(derivatives[k:])], step) for k in range(3))
