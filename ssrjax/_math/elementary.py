"""exp and log in plain arithmetic, which fills a CPU's vector units.

In float64, XLA's own exp takes twice as long, and JAX 0.10 takes logs one at a time, which slows all that is
fused with them. These are right to a few roundings, but compile to more. Only `log_ratio` has derivatives.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.arrays import is_wide
from ssrjax._math.in_range import reciprocal

_LOG_2 = math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 2977044471 / 2**32, 1.9082149292705877e-10
"""The first has so few bits that its multiples are exact."""
_PADE = [math.comb(6, n) / math.perm(12, n) for n in range(7)]
"""exp(r) = P(r) / P(-r), to 2e-19 for |r| up to log(2) / 2."""
_ATANH = (225225, -345345, 147455, -15159), (225225, -420420, 242550, -44100, 1225)
"""atanh(s) = s P(s²) / Q(s²), to 2e-17 for |s| up to 0.172: eight steps of Gauss's continued fraction."""
_SHIFTER = 2.0**52
"""Added to a whole number, it leaves that number in the lowest bits."""


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """The constant comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _bits(x: Any) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _at_most(x: Array, limit: float) -> Array:
    """One instruction, where `minimum` is three."""
    return lax.select(x > limit, lax.full_like(x, limit), x)


def _reduced(x: Array) -> tuple[Array, Array, Array]:
    """exp(x) = scale (even + odd) / (even - odd), where the scale is a power of 2, or 0 if that underflows."""
    x = _at_most(lax.select(x < -709, lax.full_like(x, -709), x), 710)
    n = _at_most(lax.round(x * (1 / _LOG_2), lax.RoundingMethod.TO_NEAREST_EVEN), 1023)
    r = x - n * _LOG_2_HIGH - n * _LOG_2_LOW
    scale, square = _float(_bits(n + (_SHIFTER + 1023)) << 52), r * r
    return scale, polynomial(_PADE[::2], square), r * polynomial(_PADE[1::2], square)


# Each of these is for float64, and ends in a division, which XLA does not repeat in each of the result's uses.


@jax.jit
def exp(x: Array) -> Array:
    scale, even, odd = _reduced(x)
    return (even + odd) * scale / (even - odd)


@jax.jit
def expm1(x: Array) -> Array:
    scale, even, odd = _reduced(x)
    return lax.select(scale == 1, 2 * odd, (even + odd) * scale - (even - odd)) / (even - odd)


@jax.jit
def log(x: Array, excess: Array | None = None) -> Array:
    """`excess` is x - 1, if that is known more exactly."""
    biased = (_bits(x) + (np.float64(1).view(np.uint64) - np.sqrt(0.5).view(np.uint64))) >> 52
    power = _float(biased | np.float64(_SHIFTER).view(np.uint64)) - (_SHIFTER + 1023)
    a = _float(_bits(x) - ((biased - 1023) << 52)) - 1
    a = a if excess is None else lax.select(power == 0, excess, a)
    b = 2 + a  # log(1 + a) = 2 atanh(a / b)
    top, bottom = (
        polynomial([c / 2**25 * (b * b) ** n for n, c in enumerate(terms[::-1])][::-1], a * a) for terms in _ATANH
    )
    top = a * (2 * b * top) + power * _LOG_2 * bottom
    return jnp.where((x > 0) & (x < jnp.inf), top, jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))) / bottom


def log1p(x: Array) -> Array:
    return log(1 + x, x)


@jax.custom_jvp
def log_ratio(x: Array, y: Array) -> Array:
    """log(x / y) for positive, finite numbers, at full relative accuracy."""
    info = jnp.finfo(x.dtype)
    integer, fraction = np.dtype(f"int{info.bits}"), info.nmant
    x_bits, y_bits = (lax.bitcast_convert_type(value, integer) for value in (x, y))
    # Scale x by a power of 2 to within a factor of 1.5 of y. Then log(x / y) = 2 atanh((x - y) / (x + y)).
    power = (x_bits - y_bits + (1 << fraction - 1)) >> fraction
    one = np.ones((), x.dtype).view(integer)
    shift = (y_bits >> fraction << fraction) - one  # and both to near 1, so that the sum cannot overflow
    x, y = (lax.bitcast_convert_type(bits - shift, x.dtype) for bits in (x_bits - (power << fraction), y_bits))
    s = (x - y) / (x + y)
    series = polynomial([2 / (2 * n + 1) for n in range(11 if is_wide(s) else 5)], s * s)
    return s * series + _LOG_2 * power.astype(jnp.int32).astype(x.dtype)


log_ratio.defjvps(
    lambda dx, _, x, y: dx * reciprocal(x), lambda dy, z, x, y: jnp.broadcast_to(-dy * reciprocal(y), z.shape)
)
