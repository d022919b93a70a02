"""Arithmetic on logarithms.

A probability of zero is an ordinary value here: each function takes and gives -inf with finite
derivatives, which the `jnp` versions do not. NaN always passes through.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.arrays import Numeric
from ssrjax._math.in_range import quotient, reciprocal

LOG_HALF = -math.log(2)


class Tails(NamedTuple):
    """The logs of a probability and of its complement, each at full relative accuracy.

    For a distribution they are the cdf and the sf. For a part or a system they are the chances of
    failing and of holding, which are the cdf and the sf of its strength.
    """

    lower: Array
    upper: Array

    def swapped(self, where: Numeric = True) -> "Tails":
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


def select(condition: Numeric, first: Any, second: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def log(x: Numeric) -> Array:
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def log1p(x: Array) -> Array:
    return jnp.where(x == -1, -jnp.inf, jnp.log1p(jnp.where(x == -1, 0, x)))


def exp(x: Array) -> Array:
    over = x > math.log(jnp.finfo(x.dtype).max) - 1e-4
    return jnp.where(over, jnp.inf, jnp.exp(jnp.where(over, 0, x)))


def scaled_exp(scale: Array, x: Array) -> Array:
    """scale * exp(x) for a positive scale, also where exp(x) alone is out of range."""
    limit = math.log(jnp.finfo(x.dtype).max) - 1e-4
    out = (x + jnp.log(scale) > limit) | (x > 2 * limit) | (x == -jnp.inf)
    half = jnp.exp(jnp.where(out, 0, x) / 2)
    # The `where` keeps XLA from merging the two halves back into one exponential.
    return jnp.where(out, jnp.where(x == -jnp.inf, 0, jnp.inf), jnp.where(out, 1, scale * half) * half)


def times(factor: Numeric, log_x: Array) -> Array:
    """The log of x ** factor, with 0 ** 0 = 1."""
    infinite = jnp.isinf(log_x)
    limit = lax.stop_gradient(jnp.where(factor == 0, 0, factor * log_x))
    return jnp.where(infinite, limit, factor * jnp.where(infinite, 0, log_x))


@jax.custom_jvp
def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y), without the cancellation of log x - log y or the overflow of x / y."""
    ratio, info = x / y, jnp.finfo(jnp.result_type(x, y))
    normal = (ratio >= info.tiny) & (ratio <= info.max)
    return jnp.log(jnp.where(normal, ratio, x)) - jnp.where(normal, 0, jnp.log(y))


@log_ratio.defjvp
def _log_ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    return log_ratio(x, y), dx * reciprocal(jnp.where(x == 0, 1, x)) - dy * reciprocal(jnp.where(y == 0, 1, y))


def close_log_ratio(x: Array, y: Array) -> Array:
    """log(x / y) at full relative accuracy, even where x is close to y."""
    close = jnp.abs(x - y) < y / 2
    return jnp.where(close, jnp.log1p(quotient(jnp.where(close, x - y, 0), y)), log_ratio(x, y))


def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


@jax.custom_jvp
def one_minus_exp(x: Array) -> Array:
    """1 - exp(x). JAX differentiates `expm1` as its value plus 1, which is 0 far below zero."""
    return -jnp.expm1(x)


one_minus_exp.defjvps(lambda tangent, _, x: -jnp.exp(x) * tangent)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    near = x > LOG_HALF
    small = jnp.exp(jnp.where(near, -1, x))
    rest = jnp.where(near, -jnp.expm1(jnp.where(near, x, -1)), 1 - small)
    # One log serves both sides, once what 1 - small rounded away is put back. XLA's log1p is slower and rougher.
    lost = lax.stop_gradient(jnp.where(near, 0, ((1 - rest) - small) / rest))
    return log(jnp.where(rest < 0, 0, rest)) + lost


def _negligible(x: Array) -> Array:
    """Whether exp(x) vanishes beside 1."""
    return x < math.log(jnp.finfo(x.dtype).eps) - 1


def cloglog_inverse(x: Array) -> Array:
    """log(1 - exp(-exp(x))): the log cdf that goes with a log cumulative hazard."""
    tiny = _negligible(x)
    return jnp.where(tiny, x, log1mexp(-exp(jnp.where(tiny, 0, x))))


def cloglog(tails: Tails) -> Array:
    """log(-log sf): the log cumulative hazard, also where the cdf underflows."""
    tiny = _negligible(tails.lower)
    return jnp.where(tiny, tails.lower, jnp.log(jnp.where(tiny, 1, -tails.upper)))


def log_softplus(x: Array) -> Array:
    """log(log(1 + exp(x)))."""
    return cloglog(Tails(x, -softplus(x)))


def log_expm1_exp(x: Array) -> Array:
    """log(exp(exp(x)) - 1), the inverse of `log_softplus`."""
    return exp(x) + cloglog_inverse(x)


def logaddexp(a: Array, b: Array) -> Array:
    first = a > b
    larger, smaller = jnp.where(first, a, b), jnp.where(first, b, a)
    return larger + jnp.log1p(jnp.exp(smaller - jnp.where(larger == -jnp.inf, 0, larger)))


def logsubexp(a: Array, b: Array) -> Array:
    """log(exp(a) - exp(b)) for a >= b."""
    return a + log1mexp(b - jnp.where(a == -jnp.inf, 0, a))


def logsumexp(x: Array, axis: int = 0) -> Array:
    peak = lax.stop_gradient(jnp.max(x, axis, keepdims=True))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return log(jnp.sum(jnp.exp(x - peak), axis)) + jnp.squeeze(peak, axis)


def log_between(low: Tails, high: Tails) -> Array:
    """The log probability between two points, from whichever tail does not cancel."""
    left = high.lower < low.upper
    return logsubexp(jnp.where(left, high.lower, low.upper), jnp.where(left, low.lower, high.upper))
