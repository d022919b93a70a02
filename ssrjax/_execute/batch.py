"""The one way to run a kernel over a batch: in cache-sized chunks, spread over the local devices."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.arrays import is_concrete, is_eager
from ssrjax._core.derivatives import of_leaves, sparse_jvp
from ssrjax._execute import kept
from ssrjax._execute.devices import gathered, on_devices, within_eager
from ssrjax._execute.storing import stored
from ssrjax._execute.tuning import tuned

Kernel = Callable[..., Any]
"""kernel(*static, lanes, shared). Each leaf of `lanes`, and of the result, has its one lane axis last."""

_CPU_CHUNK = 2**12
"""Values in a chunk on a CPU: temporaries stay in cache, and XLA keeps its own, faster reductions.

An eager call asks XLA for those, so it can take twice as many.
"""
_ACCELERATOR_CHUNK = 2**24
"""Values in a chunk elsewhere: enough to fill a GPU, and a bound on its memory."""
_FEW_CHUNKS = 8
"""A batch of no more is too quick to repay the compiling of a `tuned` program."""


def chunk_size(width: int, backend: str, eager: bool = False) -> int:
    """Lanes in a chunk, when one lane works on `width` values at a time."""
    lanes = max(1, (_CPU_CHUNK * (1 + eager) if backend == "cpu" else _ACCELERATOR_CHUNK) // max(width, 1))
    return lanes if lanes < 8 else lanes // 8 * 8


def chunks_in_block(backend: str) -> int:
    """Chunks that one device takes in one call."""
    return 128 if backend == "cpu" else 1


def map_lanes(
    kernel: Kernel,
    static: tuple[Hashable, ...],
    lanes: Any,
    shared: Any,
    shape: tuple[int, ...],
    width: int,
    chunk: int | None = None,
) -> Any:
    """Run `kernel` over the batch axes `shape`, which lead every leaf of `lanes` and of the result.

    An eager call uses every local device. Under a transformation, placement is the caller's: the
    chunks run wherever the enclosing program does.
    """
    count, backend = math.prod(shape), jax.default_backend()
    chunk, largest = sizes = tuple(chunk or chunk_size(width, backend, eager) for eager in (False, True))
    devices = jax.local_devices()
    if count > chunk and (backend == "cpu" or len(devices) > 1) and is_eager((lanes, shared)):
        chunk = largest if count > max(_FEW_CHUNKS, 4 * len(devices)) * largest else chunk
        return _over_devices(kernel, static, lanes, shared, shape, chunk, chunks_in_block(backend), devices)
    if not is_concrete(lanes) or _explicit_split(lanes, len(shape)):
        return _in_place(kernel, static, shape, sizes, lanes, shared)
    return kept.call(_over_chunks, (kernel, static, shape, chunk), lanes, shared)


def _explicit_split(lanes: Any, axes: int) -> Any:
    """How a caller's explicit mesh axes split the batch, or None if they split no leaf."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(lanes) if isinstance(leaf, jax.Array)]
    splits = [jax.NamedSharding(each.mesh, jax.P(*tuple(each.spec)[:axes])) for each in shardings if any(each.spec)]
    return max(splits, key=lambda split: any(split.spec), default=None)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _in_place(
    kernel: Kernel, static: tuple[Hashable, ...], shape: tuple[int, ...], sizes: Any, lanes: Any, shared: Any
) -> Any:
    """Where the lanes' types say that they are sharded, each device runs its own. Kernels know nothing of meshes."""
    if (split := _explicit_split(lanes, len(shape))) is None:
        return _folding(kernel, static, shape, sizes, lanes, shared)
    run = functools.partial(_folding, kernel, static, split.shard_shape(shape), sizes)
    with jax.sharding.use_abstract_mesh(split.mesh):
        placed = jax.sharding.reshard(lanes, split.spec), jax.sharding.reshard(shared, jax.P())
        return jax.shard_map(run, out_specs=split.spec, check_vma=False)(*placed)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _folding(
    kernel: Kernel, static: tuple[Hashable, ...], shape: tuple[int, ...], sizes: Any, lanes: Any, shared: Any
) -> Any:
    """`_over_chunks`, for which a caller's `vmap` only adds lanes: it is then chunked, and as quick as a batch."""
    chunk = sizes[within_eager.value]
    plain = functools.partial(_over_chunks, kernel, static, shape, chunk)
    large = math.prod(shape) > _FEW_CHUNKS * chunk and not within_eager.value
    quick = functools.partial(tuned, plain) if large else plain

    def with_plain_slopes(fn: Callable[[Any, Any], Any]) -> Any:
        wrapped = jax.custom_jvp(lambda lanes, shared: fn(lanes, shared))
        wrapped.defjvp(functools.partial(sparse_jvp, plain), symbolic_zeros=True)
        return wrapped

    # Within a caller's `scan`, JAX may drop the outer rule. It cannot reach this one.
    batchable = jax.custom_batching.custom_vmap(lambda lanes, shared: with_plain_slopes(quick)(lanes, shared))

    @batchable.def_vmap
    def _(size: int, batched: Any, lanes: Any, shared: Any) -> Any:
        if any(jax.tree.leaves(batched[1])):  # each of the caller's lanes is a problem of its own
            flags = jax.tree.leaves(batched)
            moving = {i: leaf for i, leaf in enumerate(jax.tree.leaves((lanes, shared))) if flags[i]}
            together = max(1, chunk // max(math.prod(shape), 1))
            result = lax.map(of_leaves(plain, (lanes, shared)), moving, batch_size=together)
        else:
            lanes = jax.tree.map(lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), lanes, batched[0])
            result = _in_place(kernel, static, (size, *shape), sizes, lanes, shared)
        return result, jax.tree.map(lambda _: True, result)

    return with_plain_slopes(batchable)(lanes, shared)  # custom_vmap has no reverse mode, so derivatives go around it


def _evenly(count: int, largest: int) -> tuple[int, int]:
    """How many chunks `count` lanes need, and the size that leaves the least padding."""
    chunks = -(-count // largest)
    return chunks, min(largest, 8 * -(-count // (8 * chunks)))


def _pad(leaf: Any, size: int) -> Any:
    """Repeat the last lane, which unlike zeros is a problem that the kernel can solve."""
    xp: Any = np if isinstance(leaf, np.ndarray) else jnp
    if size == len(leaf):
        return leaf
    return xp.concatenate([leaf, xp.broadcast_to(leaf[-1:], (size - len(leaf), *leaf.shape[1:]))])


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _over_chunks(
    kernel: Kernel, static: tuple[Hashable, ...], shape: tuple[int, ...], chunk: int, lanes: Any, shared: Any
) -> Any:
    count = math.prod(shape)
    lanes = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(shape) :]), lanes)
    if count <= chunk:
        results = kernel(*static, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lanes), shared)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0).reshape(shape + x.shape[:-1]), results)
    chunks, chunk = _evenly(count, chunk)

    def split(x: Array) -> Array:
        return _pad(x, chunks * chunk).reshape(chunks, chunk, *x.shape[1:])

    def lanes_last(x: Array) -> Array:
        """Transposed while in cache, and stored, or XLA would fuse a strided read into every use."""
        moved = jnp.moveaxis(x, 0, -1)
        return stored(moved) if x.ndim > 1 and jnp.issubdtype(x.dtype, jnp.floating) else moved

    def run(piece: Any) -> Any:
        return kernel(*static, jax.tree.map(lanes_last, piece), shared)

    def join(x: Array) -> Array:
        rest = x.shape[1:-1]
        return jnp.moveaxis(x, -1, 1).reshape(chunks * chunk, *rest)[:count].reshape(shape + rest)

    return jax.tree.map(join, lax.map(run, jax.tree.map(split, lanes)))


def _over_devices(
    kernel: Kernel,
    static: tuple[Hashable, ...],
    lanes: Any,
    shared: Any,
    shape: tuple[int, ...],
    chunk: int,
    limit: int,
    devices: list[Any],
) -> Any:
    """Feed equal blocks to the devices from the host, so that memory does not grow with the batch."""
    count = math.prod(shape)
    devices = devices[: -(-count // chunk)]
    blocks = -(-count // (len(devices) * chunk * limit))
    tune = count > _FEW_CHUNKS * chunk
    chunks, chunk = _evenly(-(-count // (blocks * len(devices))), chunk)
    size = chunks * chunk * len(devices)
    lanes = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[len(shape) :]), lanes)
    run = on_devices(_over_chunks, (kernel, static, (chunks * chunk,), chunk), shared, devices, tune)
    results = gathered(lambda rows: run(jax.tree.map(lambda x: _pad(x[rows], size), lanes)), count, size)
    return jax.device_put(jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results))
