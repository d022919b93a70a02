"""The one way to run a kernel over a batch: in cache-sized chunks, spread over the local devices."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ssrjax._numerics import kept
from ssrjax._numerics.arrays import aligned, is_concrete, is_eager
from ssrjax._numerics.settings import known_options
from ssrjax._numerics.tuning import once, tuned

Kernel = Callable[..., Any]
"""kernel(*static, lanes, shared). Each leaf of `lanes`, and of the result, has its one lane axis last."""

_CPU_CHUNK = 2**12
"""Values in a chunk on a CPU: temporaries stay in cache, and XLA keeps its own, faster reductions.

An eager call asks XLA for those, so it can take twice as many.
"""
_ACCELERATOR_CHUNK = 2**24
"""Values in a chunk elsewhere: enough to fill a GPU, and a bound on its memory."""
_within_eager = jax.make_user_context(False)
"""Whether an eager call's program is being traced. Unlike a plain global, `jit` knows of it."""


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
    if not is_concrete(lanes):
        return _folding(kernel, static, shape, sizes, lanes, shared)
    if count > chunk and (backend == "cpu" or len(devices) > 1) and is_eager(shared):
        chunk = largest if count >= 4 * largest * len(devices) else chunk
        return _over_devices(kernel, static, lanes, shared, shape, chunk, chunks_in_block(backend), devices)
    return kept.call(_over_chunks, (kernel, static, shape, chunk), lanes, shared)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _folding(
    kernel: Kernel, static: tuple[Hashable, ...], shape: tuple[int, ...], sizes: Any, lanes: Any, shared: Any
) -> Any:
    """`_over_chunks`, for which a caller's `vmap` only adds lanes: it is then chunked, and as quick as a batch."""
    chunk = sizes[_within_eager.value]
    plain = functools.partial(_over_chunks, kernel, static, shape, chunk)
    quick = functools.partial(tuned, plain) if math.prod(shape) > chunk and not _within_eager.value else plain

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
            result = lax.map(_of_leaves(plain, (lanes, shared)), moving, batch_size=together)
        else:
            lanes = jax.tree.map(lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), lanes, batched[0])
            result = _folding(kernel, static, (size, *shape), sizes, lanes, shared)
        return result, jax.tree.map(lambda _: True, result)

    return with_plain_slopes(batchable)(lanes, shared)  # custom_vmap has no reverse mode, so derivatives go around it


def _of_leaves(fn: Callable[..., Any], args: Any) -> Callable[[dict[int, Any]], Any]:
    """fn(*args) as a function of some of the leaves, by their positions."""
    leaves, tree = jax.tree.flatten(args)
    return lambda own: fn(*jax.tree.unflatten(tree, [own.get(i, leaf) for i, leaf in enumerate(leaves)]))


def sparse_jvp(fn: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero, since 0 times NaN is not 0."""
    slopes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}
    leaves = jax.tree.leaves(primals)
    return jax.jvp(_of_leaves(fn, primals), ({i: leaves[i] for i in slopes},), (slopes,))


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
    chunks = -(-count // chunk)
    chunk = min(chunk, 8 * -(-count // (8 * chunks)))  # so that the last is not mostly padding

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


@functools.cache
def _compiled_sharded(every_core: bool) -> Any:
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,  # a hint, which CPUs without such vectors ignore
        "xla_cpu_experimental_ynn_fusion_type": "",  # in JAX 0.12, memory grows with these fusions in nested loops
    }
    if every_core:  # each core is a device already, so splitting one operation over threads only makes them wait
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return jax.jit(_sharded, static_argnums=(0, 1, 2), compiler_options=known_options(options))


def _sharded(fn: Callable[..., Any], static: tuple[Hashable, ...], mesh: Any, block: Any, shared: Any) -> Any:
    run, split = functools.partial(tuned, functools.partial(fn, *static)), jax.P("lanes")
    with _within_eager(True):
        return jax.shard_map(run, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False)(block, shared)


def on_devices(
    fn: Callable[..., Any], static: tuple[Hashable, ...], shared: Any, devices: list[Any]
) -> Callable[[Any], Any]:
    """A function of a block, which starts fn(*static, part, shared) on each device's part of its first axis."""
    mesh = jax.sharding.Mesh(np.array(devices), ("lanes",))
    split = jax.NamedSharding(mesh, jax.P("lanes"))
    shared = jax.device_put(shared, jax.NamedSharding(mesh, jax.P()))
    return lambda block: _compiled_sharded(len(devices) > 1)(fn, static, mesh, jax.device_put(block, split), shared)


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
    """Feed equal blocks to the devices from the host, so that memory does not grow with the batch.

    The result is gathered into ordinary arrays, which unlike sharded ones mix with any others.
    """
    count = math.prod(shape)
    devices = devices[: -(-count // chunk)]
    blocks = -(-count // (len(devices) * chunk * limit))
    share = chunk * -(-count // (blocks * len(devices) * chunk))
    size = share * len(devices)
    lanes = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[len(shape) :]), lanes)
    run = on_devices(_over_chunks, (kernel, static, (share,), chunk), shared, devices)

    def launch(start: int) -> Any:
        return run(jax.tree.map(lambda x: _pad(x[start : start + size], size), lanes))

    starts = [min(start, max(count - size, 0)) for start in range(0, count, size)]  # the last overlaps
    pending, structure = jax.tree.flatten(launch(0))
    results = [aligned((count, *leaf.shape[1:]), leaf.dtype) for leaf in pending]
    for start, later in itertools.zip_longest(starts, starts[1:]):
        following = [] if later is None else jax.tree.leaves(launch(later))
        for result, leaf in zip(results, pending, strict=True):
            for shard in leaf.addressable_shards:  # each is copied once, where the whole would be twice
                place = result[start + (shard.index[0].start or 0) :][:share]
                place[...] = np.asarray(shard.data)[: len(place)]
        pending = following
    return jax.tree.unflatten(structure, jax.device_put([leaf.reshape(shape + leaf.shape[1:]) for leaf in results]))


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


def broadcast(leaf: Any, shape: tuple[int, ...]) -> Any:
    """`broadcast_to`, without a copy or a compilation for a concrete array."""
    if np.shape(leaf) == shape:
        return leaf
    return np.broadcast_to(leaf, shape) if is_concrete(leaf) else jnp.broadcast_to(leaf, shape)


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
