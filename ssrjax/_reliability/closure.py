"""A user's function as a parameter of a law."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete
from ssrjax._core.pytree import static
from ssrjax._core.traced import Traced
from ssrjax._core.types import ParameterValue
from ssrjax._distributions.parameters import LIMIT, Parametric, declare


class Closure(Parametric):
    """A traced function from one array to another."""

    constants: ParameterValue = declare(LIMIT.but(vector=True))
    """All that it closes over, end to end. As one parameter, it is batched and cast as a law's are."""
    function: "_Function" = static()
    types: tuple[jax.ShapeDtypeStruct, ...] = static()
    """Of the function's argument, and then of its constants."""

    @staticmethod
    def of(fn: Callable[[Array], Array], argument: jax.ShapeDtypeStruct, source: object) -> "Closure":
        """`source` is the user's function, which fn wraps."""
        traced = Traced.of(fn, argument, sources=[source])
        xp, dtype = np if is_concrete(traced) else jnp, jax.eval_shape(traced, argument).dtype
        constants = xp.concatenate([np.zeros(0, dtype), *(xp.ravel(x).astype(dtype) for x in traced.constants)])
        types = argument, *(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in traced.constants)
        return Closure.without_checks(
            constants=constants, function=_Function(traced._replace(constants=[])), types=types
        )

    def over_last_axis(self, x: Array) -> Array:
        """For one lane: the function at each of the arguments along a last axis."""
        argument, *types = self.types
        pieces = jnp.split(self.constants, np.cumsum([x.size for x in types]))
        constants = [piece.reshape(x.shape).astype(x.dtype) for piece, x in zip(pieces, types, strict=False)]
        function = self.function.traced._replace(constants=constants)
        return jax.vmap(function, -1, -1)(x.astype(argument.dtype)).astype(x.dtype)

    def __repr__(self) -> str:
        return "a function"


class _Function:
    """A traced function without its constants, which is known by its program."""

    def __init__(self, traced: Traced) -> None:
        self.traced = traced

    def __hash__(self) -> int:
        return hash(self.traced.program)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and other.traced.program == self.traced.program
