"""Derivatives in only some of the leaves of a function's arguments."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero


def of_leaves(fn: Callable[..., Any], args: Any) -> Callable[[dict[int, Any]], Any]:
    """fn(*args) as a function of some of the leaves, by their positions."""
    leaves, tree = jax.tree.flatten(args)
    return lambda own: fn(*jax.tree.unflatten(tree, [own.get(i, leaf) for i, leaf in enumerate(leaves)]))


def sparse_jvp(fn: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero, since 0 times NaN is not 0."""
    slopes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}
    leaves = jax.tree.leaves(primals)
    return jax.jvp(of_leaves(fn, primals), ({i: leaves[i] for i in slopes},), (slopes,))
