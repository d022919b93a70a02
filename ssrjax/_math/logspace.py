"""Arithmetic on logarithms.

A probability of zero is an ordinary value here: each function takes and gives -inf with finite
derivatives, which the `jnp` versions do not. NaN always passes through.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.arrays import is_wide
from ssrjax._core.backends import large_batch, large_on_cpu
from ssrjax._core.derivatives import with_slopes
from ssrjax._core.entry import custom_jvp
from ssrjax._core.lanes import compiled_once
from ssrjax._core.types import Flags, Numeric, PyTree
from ssrjax._math import elementary
from ssrjax._math.in_range import reciprocal

LOG_HALF = -math.log(2)


class Tails(NamedTuple):
    """The logs of a probability and of its complement, each at full relative accuracy.

    For a distribution they are the cdf and the sf. For a part or a system they are the chances of
    failing and of holding, which are the cdf and the sf of its strength.
    """

    lower: Array
    upper: Array

    def swapped(self, where: Flags = True) -> "Tails":
        if isinstance(where, bool):
            return Tails(self.upper, self.lower) if where else self
        return Tails(jnp.where(where, self.upper, self.lower), jnp.where(where, self.lower, self.upper))

    @property
    def logit(self) -> Array:
        return self.lower - self.upper

    @staticmethod
    def from_lower(lower: Array) -> "Tails":
        return Tails(lower, log1mexp(lower))

    @staticmethod
    def from_logit(logit: Array) -> "Tails":
        return Tails(-softplus(-logit), -softplus(logit))

    def polished(self) -> "Tails":
        """Recompute the larger from the smaller, for sums whose log is only absolutely accurate near 0."""
        swap = self.upper < self.lower
        return Tails.from_lower(jnp.where(swap, self.upper, self.lower)).swapped(swap)


def select(condition: Flags, first: PyTree, second: PyTree) -> PyTree:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def log(x: Numeric) -> Array:
    return jnp.where(x == 0, -jnp.inf, elementary.log(jnp.where(x == 0, 1, x)))


def log1p(x: Array) -> Array:
    return jnp.where(x == -1, -jnp.inf, elementary.log1p(jnp.where(x == -1, 0, x)))


def _finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isinf(x), 0, x)


@with_slopes(lambda value, _: _finite_or_zero(value))
def exp(x: Array) -> Array:
    over = x > math.log(jnp.finfo(x.dtype).max) - 1e-4
    return jnp.where(over, jnp.inf, elementary.exp(jnp.where(over, 0, x)))


@custom_jvp
@jax.jit
def scaled_exp(scale: Array, x: Array) -> Array:
    """scale * exp(x) for a positive scale, also where exp(x) alone is out of range."""
    limit = math.log(jnp.finfo(x.dtype).max) - 1e-4
    out = (x + elementary.log(scale) > limit) | (x > 2 * limit) | (x == -jnp.inf)
    half = elementary.exp(jnp.where(out, 0, x) / 2)
    # The `where` keeps XLA from merging the two halves back into one exponential.
    return compiled_once(jnp.where(out, jnp.where(x == -jnp.inf, 0, jnp.inf), jnp.where(out, 1, scale * half) * half))


scaled_exp.defjvps(
    lambda change, value, scale, _: _finite_or_zero(value) * (change * reciprocal(scale)),
    lambda change, value, *_: _finite_or_zero(value) * change,
)


@with_slopes(
    lambda _, factor, log_x: _finite_or_zero(log_x), lambda _, factor, log_x: jnp.where(jnp.isinf(log_x), 0, factor)
)
def times(factor: Numeric, log_x: Array) -> Array:
    """The log of x ** factor, with 0 ** 0 = 1."""
    infinite = jnp.isinf(log_x)
    limit = lax.stop_gradient(jnp.where(factor == 0, 0, factor * log_x))
    return jnp.where(infinite, limit, factor * jnp.where(infinite, 0, log_x))


@custom_jvp
def positive_log_ratio(x: Array, y: Array) -> Array:
    """log(x / y) for positive, finite numbers, at full relative accuracy, in plain arithmetic."""
    info = jnp.finfo(x.dtype)
    integer, fraction = np.dtype(f"int{info.bits}"), info.nmant
    x_bits, y_bits = (lax.bitcast_convert_type(value, integer) for value in (x, y))
    # Scale x by a power of 2 to within a factor of 1.5 of y. Then log(x / y) = 2 atanh((x - y) / (x + y)).
    power = (x_bits - y_bits + (1 << fraction - 1)) >> fraction
    one = np.ones((), x.dtype).view(integer)
    shift = (y_bits >> fraction << fraction) - one  # and both to near 1, so that the sum cannot overflow
    x, y = (lax.bitcast_convert_type(bits - shift, x.dtype) for bits in (x_bits - (power << fraction), y_bits))
    s = (x - y) / (x + y)
    series = elementary.polynomial([2 / (2 * n + 1) for n in range(11 if is_wide(s) else 5)], s * s)
    return s * series + math.log(2) * power.astype(jnp.int32).astype(x.dtype)


positive_log_ratio.defjvps(
    lambda dx, _, x, y: dx * reciprocal(x), lambda dy, z, x, y: jnp.broadcast_to(-dy * reciprocal(y), z.shape)
)


def _inverse_or_one(x: Array) -> Array:
    return reciprocal(jnp.where(x == 0, 1, x))


@with_slopes(lambda _, x, y: _inverse_or_one(x), lambda _, x, y: -_inverse_or_one(y))
def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y) at full relative accuracy: without the cancellation of log x - log y, or the overflow of x / y."""
    x, y = (value.astype(jnp.result_type(x, y)) for value in (x, y))
    info = jnp.finfo(x.dtype)
    if large_batch():  # this runs sooner, and the form below compiles sooner
        ordinary = (x >= info.tiny) & (x <= info.max) & (y >= info.tiny) & (y <= info.max)
        return jnp.where(ordinary, positive_log_ratio(x, y), jnp.where((x < 0) | (y < 0), jnp.nan, (x - y) * jnp.inf))
    low, high, most = jnp.minimum(x, y), jnp.maximum(x, y), 2.0 ** (info.maxexp - 1)
    is_far = low * most < high
    low = jnp.where(low < 0, jnp.nan, jnp.abs(jnp.where(is_far, low * most, low)))
    size = jnp.log1p((high - low) / low) + is_far * np.asarray(math.log(most), x.dtype)
    return jnp.where(x < y, -size, size)


def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.where(x > 0, x, 0) + elementary.log1p(elementary.exp(jnp.where(x > 0, -x, x)))


@custom_jvp
def one_minus_exp(x: Array) -> Array:
    """1 - exp(x). JAX differentiates `expm1` as its value plus 1, which is 0 far below zero."""
    return -elementary.expm1(x)


one_minus_exp.defjvps(lambda tangent, _, x: -elementary.exp(x) * tangent)


@with_slopes(lambda value, x: -elementary.exp(jnp.where(value == -jnp.inf, value, x - value)))
def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    if large_on_cpu() and is_wide(x):
        return elementary.arithmetic_log1mexp(x)
    near, small = x > LOG_HALF, elementary.exp(x)
    rest = jnp.where(near, -elementary.expm1(x), 1 - small)
    # One log serves both sides, once what 1 - small rounded away is put back. XLA's log1p is slower and rougher.
    lost = lax.stop_gradient(jnp.where(near, 0, (1 - rest) - small))
    return log(jnp.where(rest < 0, 0, rest)) + lost


def _negligible(x: Array) -> Array:
    """Whether exp(x) vanishes beside 1."""
    return x < math.log(jnp.finfo(x.dtype).eps) - 1


@with_slopes(lambda value, x: elementary.exp(jnp.where(jnp.isinf(x), 0, x - value) - exp(x)))
def cloglog_inverse(x: Array) -> Array:
    """log(1 - exp(-exp(x))): the log cdf that goes with a log cumulative hazard."""
    return jnp.where(_negligible(x), x, log1mexp(-exp(x)))


def cloglog(tails: Tails) -> Array:
    """log(-log sf): the log cumulative hazard, also where the cdf underflows."""
    tiny = _negligible(tails.lower)
    return jnp.where(tiny, tails.lower, elementary.log(jnp.where(tiny, 1, -tails.upper)))


def log_softplus(x: Array) -> Array:
    """log(log(1 + exp(x)))."""
    return cloglog(Tails(x, -softplus(x)))


def log_expm1_exp(x: Array) -> Array:
    """log(exp(exp(x)) - 1), the inverse of `log_softplus`."""
    return exp(x) + cloglog_inverse(x)


def logaddexp(a: Array, b: Array) -> Array:
    first = a > b
    larger, smaller = jnp.where(first, a, b), jnp.where(first, b, a)
    return larger + elementary.log1p(elementary.exp(smaller - jnp.where(larger == -jnp.inf, 0, larger)))


def logsubexp(a: Array, b: Array) -> Array:
    """log(exp(a) - exp(b)) for a >= b."""
    return a + log1mexp(b - jnp.where(a == -jnp.inf, 0, a))


def logsumexp(x: Array, axis: int = 0) -> Array:
    peak = lax.stop_gradient(jnp.max(x, axis, keepdims=True))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return log(jnp.sum(elementary.exp(x - peak), axis)) + jnp.squeeze(peak, axis)


def log_between(low: Tails, high: Tails) -> Array:
    """The log probability between two points, from whichever tail does not cancel."""
    left = high.lower < low.upper
    return logsubexp(jnp.where(left, high.lower, low.upper), jnp.where(left, low.lower, high.upper))
