"""Starting an eager call's blocks of work on the local devices, and gathering their results on the host."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ssrjax._core.arrays import aligned
from ssrjax._core.settings import known_options
from ssrjax._execute.tuning import tuned

ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""The compiler's options with which no operation is split over threads."""
within_eager = jax.make_user_context(False)
"""Whether an eager call's program is being traced. Unlike a plain global, `jit` knows of it."""


@functools.cache
def _compiled_sharded(every_core: bool) -> Any:
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,  # a hint, which CPUs without such vectors ignore
        "xla_cpu_experimental_ynn_fusion_type": "",  # in JAX 0.12, memory grows with these fusions in nested loops
    }
    if every_core:  # each core is a device already, so splitting one operation over threads only makes them wait
        options |= ONE_THREAD
    return jax.jit(_sharded, static_argnums=(0, 1, 2, 3), compiler_options=known_options(options))


def _sharded(
    fn: Callable[..., Any], static: tuple[Hashable, ...], tune: bool, mesh: Any, block: Any, shared: Any
) -> Any:
    plain, split = functools.partial(fn, *static), jax.P("lanes")
    run = functools.partial(tuned, plain) if tune else plain
    with within_eager(True):
        return jax.shard_map(run, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False)(block, shared)


def on_devices(
    fn: Callable[..., Any], static: tuple[Hashable, ...], shared: Any, devices: list[Any], tune: bool = True
) -> Callable[[Any], Any]:
    """A function of a block, which starts fn(*static, part, shared) on each device's part of its first axis."""
    mesh = jax.sharding.Mesh(np.array(devices), ("lanes",))
    split = jax.NamedSharding(mesh, jax.P("lanes"))
    shared = jax.device_put(shared, jax.NamedSharding(mesh, jax.P()))

    def start(block: Any) -> Any:
        with jax.set_mesh(mesh):  # in place of any that the caller has set
            return _compiled_sharded(len(devices) > 1)(fn, static, tune, mesh, jax.device_put(block, split), shared)

    return start


def gathered(launch: Callable[[slice], Any], count: int, size: int, axis: int = 0) -> Any:
    """Join launch(rows) over `count` rows, as NumPy arrays. Unlike sharded arrays, those mix with any others.

    Each call gets `size` rows, so the last overlaps the one before. A result is copied while the next is computed,
    and is done with before the one after that is launched.
    """
    starts = [min(start, max(count - size, 0)) for start in range(0, count, size)]
    pending, structure = jax.tree.flatten(launch(slice(0, size)))
    results = [aligned((*x.shape[:axis], count, *x.shape[axis + 1 :]), x.dtype) for x in pending]
    for start, later in itertools.zip_longest(starts, starts[1:]):
        following = [] if later is None else jax.tree.leaves(launch(slice(later, later + size)))
        for result, leaf in zip(results, pending, strict=True):
            for shard in leaf.addressable_shards:  # each is copied once, where the whole would be twice
                place = result.swapaxes(0, axis)[start + (shard.index[axis].start or 0) :][: shard.data.shape[axis]]
                place[...] = np.asarray(shard.data).swapaxes(0, axis)[: len(place)]
        pending = following
    return jax.tree.unflatten(structure, results)
