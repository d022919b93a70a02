"""The short rule: evenly spaced nodes, whose error falls exponentially for an integrand that is smooth.

That error is the size of the integrand's Fourier transform at the nodes' own frequency. The nodes show the transform
up to half of that frequency, and the check demands that it is already negligible there. So it assumes no rate of
convergence, and a kink or a step that nobody declared fails it too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.compiling import stage
from ssrjax._core.lanes import stored
from ssrjax._integrate.integrand import Values, Weighed
from ssrjax._integrate.panels import EVEN, NODES, Mesh, Rule
from ssrjax._integrate.span import Span
from ssrjax._math import elementary

_CHECKED = 7 / 8 * np.pi
"""The frequency that is checked, in radians a node. At π itself, the nodes would see only one of its two phases."""


class EvenSum(NamedTuple):
    log: Array
    error: Array
    """Relative. It is infinite for a sum of 0, which the careful rule must confirm."""
    panels: Array
    share: Array
    """Each panel's share of each output."""


def even_sum(weighed: Weighed, span: Span, breaks: Array, panels: int, room: int) -> EvenSum:
    """A positive integral, on the nodes of so many panels. The shares are padded to `room` panels."""
    t = _nodes(span, panels)
    return _checked_sum(span, breaks, t, *weighed(t), room)


@stage(1)
def _nodes(span: Span, panels: int) -> Array:
    count = panels * NODES
    return stored(span.low + (span.high - span.low) / count * np.arange(0.5, count, dtype=span.low.dtype))


@stage(5)
def _checked_sum(span: Span, breaks: Array, t: Array, values: Values, density: Array, room: int) -> EvenSum:
    count, panels, dtype = len(t), len(t) // NODES, t.dtype
    step = (span.high - span.low) / count
    logs = values.log_abs + density
    peak = logs.max(1)
    size = elementary.exp(logs - jnp.where(peak == -jnp.inf, 0, peak)[:, None])
    total, angles = size.sum(1), _CHECKED * np.arange(count)
    cosine, sine = ((size * wave(angles).astype(dtype)).sum(1) for wave in (np.cos, np.sin))
    miss = 2 * jnp.sqrt(cosine**2 + sine**2)
    if breaks.size:  # these nodes do not move with a break, so the derivatives are right only if it does not matter
        miss += jnp.where((jnp.abs(t[:, None] - breaks) < step).any(1), size, 0).sum(1)
    if values.error is not None:
        miss += jnp.where(size > 0, size * values.error, 0).sum(1)
    share = size.reshape(-1, panels, NODES).sum(2) / (total + (total == 0))[:, None]
    error = jnp.where(total == 0, jnp.inf, miss / total)
    return EvenSum(peak + elementary.log(total * step), error, jnp.int32(panels), _padded(share, room))


def even_rule(span: Span, found: EvenSum, room: int) -> Rule:
    """The nodes of that sum, in a mesh of `room` panels."""
    steps = jnp.minimum(np.arange(room + 1, dtype=np.int32), found.panels).astype(span.low.dtype)
    ends = jnp.minimum(span.low + (span.high - span.low) * (steps / found.panels), span.high)
    return Rule(Mesh(ends[:-1], ends[1:], jnp.full(room, EVEN, jnp.int32)), found.panels, _padded(found.share, room))


def _padded(share: Array, room: int) -> Array:
    return jnp.pad(share, ((0, 0), (0, room - share.shape[1])))
