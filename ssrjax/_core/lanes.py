"""Tools for the code of a kernel, which works on many independent lanes at once."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.backends import large_batch, large_on_gpu
from ssrjax._core.entry import custom_jvp
from ssrjax._core.types import AnyArray, PyTree, Tree

spare_room = jax.make_user_context(0)
"""How many times over the chunk that is being traced would fit on its GPU. It is 1 on a CPU, and 0 outside a batch."""


def steps_at_once(most: int) -> int:
    """How many of a loop's steps to take side by side, so that few lanes fill a GPU too. It is a power of 2."""
    return 1 << min(max(spare_room.value, 1), most).bit_length() - 1


def lanes_first(tree: Tree) -> Tree:
    """For laws within a kernel, whose vector parameters have their own axis last."""
    return jax.tree.map(lambda x: (np if isinstance(x, np.ndarray) else jnp).moveaxis(x, -1, 0), tree)


def each_lane(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """`vmap` over a kernel's lane axis. One lane does without, since `vmap` traces each loop several times over."""

    def run(*args: PyTree) -> Tree:
        if jax.tree.leaves(args)[0].shape[-1] != 1:
            return jax.vmap(fn, in_axes=-1, out_axes=-1)(*args)
        return jax.tree.map(lambda x: jnp.expand_dims(x, -1), fn(*jax.tree.map(lambda x: x[..., 0], args)))

    return run


@custom_jvp
def computed_once(x: Array) -> Array:
    """The floats x. XLA's CPU compiler would otherwise repeat the cheap steps that made them in each of their uses.

    JAX 0.10's barrier does not stop that, but a division does, if the compiler cannot see that the divisor is 1.
    """
    return lax.optimization_barrier(x / lax.select(x == x, lax.full_like(x, 1), x))


computed_once.defjvps(lambda dx, *_: dx)


def materialised(x: Array) -> Array:
    """x, `computed_once` unless it is in a large batch on a GPU, where repeating the steps costs less than memory."""
    return x if large_on_gpu() else computed_once(x)


def compiled_once(x: Array) -> Array:
    """x, `computed_once` in a small program alone. In a large batch, the division would cost more than the copies."""
    return x if large_batch() else computed_once(x)


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether `flag` is set in any lane of any enclosing `vmap`.

    The answer is the same for all lanes, so a `cond` on it really skips work, and a `while_loop` on it
    does not copy its state at each step.
    """
    return jnp.any(flag)


@any_lane.def_vmap
def _any_lane_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_lane(flag), False


def pick(tree: Tree, shape: tuple[int, ...], index: AnyArray | int) -> Tree:
    """One lane of the batch axes `shape`, which lead every leaf."""
    if not shape:
        return tree
    return jax.tree.map(lambda x: jnp.asarray(x).reshape(math.prod(shape), *x.shape[len(shape) :])[index], tree)
