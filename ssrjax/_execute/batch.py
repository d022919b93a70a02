"""The one way to run a kernel over a batch: in chunks that suit the device, on the devices that the caller chose."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable
from typing import cast

import chex
import jax
import numpy as np

from ssrjax._core.arrays import aligned, is_eager
from ssrjax._core.compiling import stage
from ssrjax._core.entry import usual_promotion
from ssrjax._core.types import PyTree, Tree
from ssrjax._execute.backends import Backend
from ssrjax._execute.chunks import Kernel, Task, even_parts, over_chunks
from ssrjax._execute.devices import Placement, Program
from ssrjax._execute.under_trace import batch_split, within_program

_MOST_VALUES_ONCE = 2**19
_LEAST_REDONE = 64


@usual_promotion()
def map_lanes(
    kernel: Kernel,
    static: tuple[Hashable, ...],
    lanes: PyTree,
    shared: PyTree,
    shape: tuple[int, ...],
    width: int,
    chunk: int | None = None,
    staged: bool = False,
    once: bool = False,
    heavy: bool = False,
) -> PyTree:
    """Run kernel(*static, lanes, shared) over the batch axes `shape`, which lead each leaf of `lanes` and the result.

    The kernel gets one chunk at a time, with the lane axis last.

    Args:
        width: Roughly how many values one lane works on at a time, from which the size of a chunk follows.
        chunk: The lanes in a chunk, if the user chose that.
        staged: Whether the kernel is made of `stage`s, so that Python can run it on one concrete problem.
        once: Whether the batch is part of one problem that is seldom asked twice. If it is not large, it then takes
            the plain forms of a small batch, which compile sooner.
        heavy: Whether one lane is so much work that even alone it is worth compiling as a large batch.
    """
    if shape:
        chex.assert_tree_shape_prefix(lanes, shape)
    task = Task(kernel, static, width, chunk, heavy)
    if not is_eager((lanes, shared)):
        return within_program(task, shape, lanes, shared)
    placement = Placement.of((lanes, shared))
    if staged and not shape and not placement.is_spread:
        return _stage_by_stage(task, placement, lanes, shared)
    if once and math.prod(shape) * width <= _MOST_VALUES_ONCE:
        return _once(Task(kernel, static, 0), shape, False, None, lanes, shared)
    backend = None if task.is_small(shape) else placement.backend
    if not backend:  # one chunk has no use for a width, so a new one should not compile
        task = Task(kernel, static, 0)
    arrays = [leaf for leaf in jax.tree.leaves(lanes) if isinstance(leaf, jax.Array)]
    if (split := batch_split([leaf.sharding for leaf in arrays], len(shape))) is not None:
        whole = jax.NamedSharding(split.mesh, jax.P())
        with jax.set_mesh(cast(jax.sharding.Mesh, split.mesh)):
            return _sharded(task, shape, backend, split, jax.device_put(lanes, split), jax.device_put(shared, whole))
    if backend and _is_worth_streaming(task, shape, placement, lanes):
        return _streamed(task, shape, placement, lanes, shared)
    return (over_chunks if shape or heavy else _one_problem)(task, shape, False, backend, lanes, shared)


_one_problem = stage(0, 1, 2, 3)(over_chunks)
_once = stage(0, 1, 2, 3, busy=True)(over_chunks)


def redo_lanes(run: Callable[[PyTree], Tree], lanes: PyTree, results: Tree, chosen: np.ndarray) -> Tree:
    """Concrete results, with those of the `chosen` lanes replaced by run(those lanes)."""
    if not (count := int(np.count_nonzero(chosen))):
        return results
    size = max(_LEAST_REDONE, 4 ** math.ceil(math.log(count, 4)))  # so that another count seldom compiles again
    placement = Placement.of(lanes)
    if size >= chosen.size or placement.is_spread:
        return run(lanes)
    places = tuple(np.pad(axis, (0, size - count), mode="edge") for axis in np.nonzero(chosen))

    def replaced(old: jax.Array, new: jax.Array) -> np.ndarray:
        merged = np.array(old)
        merged[chosen] = np.asarray(new)[:count]
        return merged

    redone = run(placement.hand_back(jax.tree.map(lambda leaf: np.asarray(leaf)[places], lanes)))
    return placement.hand_back(jax.tree.map(replaced, results, redone))


def _stage_by_stage(task: Task, placement: Placement, lanes: PyTree, shared: PyTree) -> PyTree:
    with jax.default_device(placement.workers[0]) if placement.committed else contextlib.nullcontext():
        results = task.kernel(*task.static, jax.tree.map(lambda x: np.asarray(x)[..., None], lanes), shared)
    return placement.hand_back(jax.tree.map(lambda x: np.asarray(x)[..., 0], results))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sharded(
    task: Task, shape: tuple[int, ...], backend: Backend | None, split: jax.NamedSharding, lanes: PyTree, shared: PyTree
) -> PyTree:
    """Each device runs the lanes that it holds."""
    run, specs = functools.partial(over_chunks, task, split.shard_shape(shape), False, backend), (split.spec, jax.P())
    return jax.shard_map(run, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False)(lanes, shared)


def _is_worth_streaming(task: Task, shape: tuple[int, ...], placement: Placement, lanes: PyTree) -> bool:
    """Data that are on an accelerator stay there. Those on the host go to it whole only if they are one chunk."""
    if placement.is_spread:  # each device has a copy of it all
        return False
    if placement.backend.is_cpu:
        return True
    balance = sum(leaf.nbytes * (-1 if isinstance(leaf, jax.Array) else 1) for leaf in jax.tree.leaves(lanes))
    return balance > 0 and math.prod(shape) > task.chunk(placement.backend)


def _streamed(task: Task, shape: tuple[int, ...], placement: Placement, lanes: PyTree, shared: PyTree) -> PyTree:
    """Hand the workers equal parts of the batch, and gather the results in the host's memory."""
    count, backend, workers = math.prod(shape), placement.backend, len(placement.workers)
    chunk = task.chunk(backend)
    size = even_parts(max(-(-count // workers), min(chunk, count)), chunk * backend.block_chunks)[1]
    starts = np.minimum(np.arange(0, count, size), count - size)  # the last part overlaps the one before
    lanes = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[len(shape) :]), lanes)

    def part(start: int, tree: PyTree = lanes) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[start : start + size], tree)

    program = Program(placement, over_chunks, (task, (size,), False, backend), part(0), shared)
    results = jax.tree.map(lambda leaf: aligned((count, *leaf.shape[1:]), leaf.dtype), program.results)

    def gather(index: int, found: PyTree) -> None:
        fresh = index * size - starts[index]  # so that no two workers write to one lane
        jax.tree.map(lambda place, leaf: np.copyto(place[fresh:], leaf[fresh:]), part(starts[index], results), found)

    list(program.run(map(part, starts), gather))
    return placement.hand_back(jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results))
