"""A user's function as a pytree, so that it can be an argument of compiled code."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from ssrjax._numerics.pytree import Pytree, static


@dataclasses.dataclass(frozen=True)
class _Program:
    source: Any
    text: str
    structure: Any
    jaxpr: Any = dataclasses.field(compare=False)


class Traced(Pytree):
    """A function, with the arrays that it closes over as leaves.

    `jit` knows a function by identity alone, and would go on using old values of the globals it reads.
    This traces it on every call and compares the programs, so compiled code is reused only if it is right.
    """

    constants: list[Any]
    program: _Program = static()
    shapes: Any = static()
    """The result's leaves, as shapes."""

    @staticmethod
    def of(fn: Callable[..., Any], *examples: Any, source: Any = None) -> "Traced":
        """Trace fn for arguments like `examples`. `source` is the user's function, if fn only wraps it."""
        closed, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
        leaves, structure = jax.tree.flatten(result)
        program = _Program(_Identity(source or fn), str(closed.jaxpr), structure, closed.jaxpr)
        return Traced(list(closed.consts), program, tuple(leaf.shape for leaf in leaves))

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return self.program.structure.unflatten(results)


class _Identity:
    """Hashable even if the object is not."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.item is self.item
