"""exp and log, which in a large batch on a CPU are plain arithmetic that fills the vector units.

In float64, XLA's own exp takes up to twice as long, and JAX 0.10 takes logs one at a time, which slows all that is
fused with them. The arithmetic forms are right to a few roundings. They compile to more, so small problems keep JAX's.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.arrays import is_wide
from ssrjax._core.backends import large_on_cpu
from ssrjax._core.entry import custom_jvp

_LOG_2 = math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 2977044471 / 2**32, 1.9082149292705877e-10
"""The first has so few bits that its multiples are exact."""
_PADE = [math.comb(6, n) / math.perm(12, n) for n in range(7)]
"""exp(r) = P(r) / P(-r), to 2e-19 for |r| up to log(2) / 2."""
_ATANH = (225225, -345345, 147455, -15159), (225225, -420420, 242550, -44100, 1225)
"""atanh(s) = s P(s²) / Q(s²), to 2e-17 for |s| up to 0.172: eight steps of Gauss's continued fraction."""
_SHIFTER = 2.0**52
"""Added to a whole number, it leaves that number in the lowest bits."""


def polynomial(coefficients: Sequence[Array | float], x: Array) -> Array:
    """The constant comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return jnp.asarray(total)


def _bits(x: Array) -> Array:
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


def _divide(top: Array, bottom: Array) -> Array:
    """Each function ends in this, which XLA does not repeat in each of the result's uses. See `computed_once`."""
    return lax.optimization_barrier(top / bottom)


@custom_jvp
@jax.jit
def arithmetic_exp(x: Array) -> Array:
    scale, even, odd = _reduced(x)
    return _divide((even + odd) * scale, even - odd)


@custom_jvp
@jax.jit
def arithmetic_expm1(x: Array) -> Array:
    scale, even, odd = _reduced(x)
    return _divide(lax.select(scale == 1, 2 * odd, (even + odd) * scale - (even - odd)), even - odd)


@jax.jit
def _log(x: Array, excess: Array | None = None) -> Array:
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
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return _divide(jnp.where((x > 0) & (x < jnp.inf), top, edge), bottom)


@custom_jvp
def arithmetic_log(x: Array) -> Array:
    return _log(x)


@custom_jvp
def arithmetic_log1p(x: Array) -> Array:
    return _log(1 + x, x)


@jax.jit
def arithmetic_log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0, from the smaller of exp(x) and its complement. It has no derivative."""
    scale, even, odd = _reduced(x)
    near = x > -_LOG_2
    complement = lax.select(scale == 1, -2 * odd, (even - odd) - (even + odd) * scale)
    small = _divide(lax.select(near, complement, (even + odd) * scale), even - odd)
    return _log(lax.select(near, jnp.maximum(small, 0), 1 - small), lax.select(near, small - 1, -small))


arithmetic_exp.defjvps(lambda dx, value, _: dx * value)
arithmetic_expm1.defjvps(lambda dx, value, _: dx * (value + 1))
arithmetic_log.defjvps(lambda dx, _, x: dx / x)
arithmetic_log1p.defjvps(lambda dx, _, x: dx / (1 + x))


def _quickest(arithmetic: Callable[[Array], Array], plain: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: arithmetic(x) if large_on_cpu() and is_wide(x) else plain(x)


exp, expm1 = _quickest(arithmetic_exp, jnp.exp), _quickest(arithmetic_expm1, jnp.expm1)
log, log1p = _quickest(arithmetic_log, jnp.log), _quickest(arithmetic_log1p, jnp.log1p)
