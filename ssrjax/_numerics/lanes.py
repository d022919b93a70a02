"""Tools for the code of a kernel, which works on many independent lanes at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._numerics.tuning import once


def lanes_first(tree: Any) -> Any:
    """For laws within a kernel, whose vector parameters have their own axis last."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def each_lane(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` over a kernel's lane axis."""
    return jax.vmap(fn, in_axes=-1, out_axes=-1)


@jax.custom_batching.custom_vmap
def _stored(x: Array) -> Array:
    return once(x)


_stored.def_vmap(lambda size, batched, x: (jnp.moveaxis(_stored(jnp.moveaxis(x, 0, -1)), -1, 0), True))


@jax.custom_jvp
def stored(x: Array) -> Array:
    """x, computed `once` and kept with the lanes of any `vmap` last."""
    return _stored(x)


stored.defjvps(lambda dx, *_: dx)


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


def loop(step: Callable[[Any], Any], state: Any, eager: bool = False) -> Any:
    """Step until no lane's `state.active` is set. A step must leave the results of finished lanes alone."""
    if not eager:
        return lax.while_loop(lambda state: any_lane(state.active), step, state)
    while np.any(state.active):
        state = step(state)
    return state
