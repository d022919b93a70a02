"""Keeping the CPU's compiler from repeating work."""

import jax
import jax.numpy as jnp
from jax import Array

from ssrjax._execute.tuning import once


@jax.custom_batching.custom_vmap
def _stored(x: Array) -> Array:
    return once(x)


_stored.def_vmap(lambda size, batched, x: (jnp.moveaxis(_stored(jnp.moveaxis(x, 0, -1)), -1, 0), True))


@jax.custom_jvp
def stored(x: Array) -> Array:
    """x, computed `once` and kept with the lanes of any `vmap` last."""
    return _stored(x)


stored.defjvps(lambda dx, *_: dx)
