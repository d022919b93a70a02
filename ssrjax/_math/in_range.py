"""Division and the log, for quantities that have units.

JAX differentiates these through y ** -2 and y ** -3, which leave the range long before y does: in float32, at 1e13.
A term of the derivative is then silently 0. Here each order takes the ratio dy / y first, which has no unit.
"""

import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ssrjax._core.entry import custom_jvp
from ssrjax._math import elementary


@custom_jvp
def reciprocal(y: Array) -> Array:
    return 1 / y


reciprocal.defjvps(lambda dy, inverse, _: -inverse * (inverse * dy))


@custom_jvp
def log(y: Array) -> Array:
    return elementary.log(y)


log.defjvps(lambda dy, _, y: reciprocal(y) * dy)


@custom_jvp
def quotient(x: Array, y: Array) -> Array:
    return x / y


def _quotient_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (dx, dy), ratio, inverse = tangents, quotient(*primals), reciprocal(primals[1])
    if type(dy) is SymbolicZero:
        return ratio, jnp.broadcast_to(inverse * dx, ratio.shape)
    change = -ratio * (inverse * dy)
    return ratio, change if type(dx) is SymbolicZero else inverse * dx + change


quotient.defjvp(_quotient_jvp, symbolic_zeros=True)
