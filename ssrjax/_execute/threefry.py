"""The bits of JAX's default generator, as straight-line code.

On a CPU, JAX runs Threefry's rounds as a loop over whole arrays, which takes longer than fitting the draws.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.backends import large_on_cpu, on_each_backend
from ssrjax._core.lanes import computed_once, materialised
from ssrjax._core.traced import opaque_jit
from ssrjax._core.types import DType

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_FEW = 2**12
_PARITY = np.uint32(0x1BD11BDA)


@opaque_jit()
def _hash(key: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), for a counter whose high word is 0."""
    first, second = jnp.unstack(jax.random.key_data(key), axis=-1)
    if counter.ndim:  # or XLA would repeat, for each value, the hashes that gave the key
        first, second = lax.optimization_barrier((first, second))
    schedule = first, second, first ^ second ^ _PARITY
    a, b = first, counter + second
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = (b << np.uint32(turn) | b >> np.uint32(32 - turn)) ^ a
        a, b = a + schedule[block % 3], b + (schedule[(block + 1) % 3] + np.uint32(block))
    return a, b


def materialised_draws(x: Array) -> Array:
    """`materialised`, also for a large sample that is not part of a batch."""
    if x.size <= _FEW:
        return materialised(x)
    return on_each_backend(lambda backend, x: computed_once(x) if backend.is_cpu else x, x)


def is_threefry(key: Array) -> bool:
    """Whether this is one key, or several, of the default kind."""
    return jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and str(jax.random.key_impl(key)) == "threefry2x32"


def fold_in(key: Array, data: Array | int) -> Array:
    """`jax.random.fold_in`, which for 0, 1, ... also gives the keys of `jax.random.split`."""
    if jnp.shape(key) or not is_threefry(key):
        return jax.random.fold_in(key, data)
    return jax.random.wrap_key_data(jnp.stack(_hash(key, jnp.uint32(data))), impl="threefry2x32")


def split(key: Array, count: int) -> Array:
    """`jax.random.split`."""
    if not is_threefry(key):
        return jax.random.split(key, count)
    return jax.vmap(fold_in, (None, 0))(key, jnp.arange(count, dtype=np.uint32))


@functools.partial(jax.jit, static_argnums=(1, 2))
def uniform(key: Array, shape: tuple[int, ...], dtype: DType) -> Array:
    """`jax.random.uniform`, moved to the middles of its steps, so that it is never 0 or 1.

    A row of default keys adds a last axis.
    """
    info, size = jnp.finfo(dtype), math.prod(shape)
    if not is_threefry(key) or size >= 2**32 or info.bits < 32:
        return jax.random.uniform(key, shape, dtype) + info.eps / 2
    a, b = _hash(key, _counters(shape, key))
    bits = _joined(a, b) if info.bits == 64 else a ^ b
    fraction = bits >> bits.dtype.type(info.bits - info.nmant) | np.ones((), dtype).view(bits.dtype)
    return materialised_draws(lax.bitcast_convert_type(fraction, dtype) - (1 - info.eps / 2))


def _joined(high: Array, low: Array) -> Array:
    """Two words as one of 64 bits. Fused with that step, the hash would fill only half of each CPU vector."""
    if large_on_cpu():  # unlike `stack`, a choice by index hashes once for both words
        pairs = jnp.where(np.array([True, False]), high[..., None], low[..., None])
        high, low = jnp.unstack(lax.optimization_barrier(pairs), axis=-1)
    return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)


def _counters(shape: tuple[int, ...], key: Array) -> Array:
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape + (1,) * key.ndim)


def words(keys: Array, size: int) -> Array:
    """`jax.random.bits` of 32 bits each, down axis 0, for each of a row of keys."""
    if not is_threefry(keys):
        return jax.vmap(lambda key: jax.random.bits(key, (size,), jnp.uint32), out_axes=-1)(keys)
    return jnp.bitwise_xor(*_hash(keys, _counters((size,), keys)))
