"""Choosing the devices for an eager call, and handing them parts of the work from the host."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from ssrjax._core.backends import Backend, backend_of, tracing_for
from ssrjax._core.compiling import Options, known_options
from ssrjax._core.settings import usable_cores
from ssrjax._core.types import PyTree

Collected = TypeVar("Collected")


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where an eager call runs."""

    workers: tuple[jax.Device, ...]
    """The device of each thread that runs parts of the work."""
    committed: bool = False
    """Whether the caller's arrays are bound to these devices. As in JAX, the results are then bound too."""

    @staticmethod
    def of(arguments: PyTree) -> "Placement":
        """Where the caller put the arrays; failing that, on `jax.default_device`; failing that, on all devices."""
        bound = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) and leaf.committed]
        if homes := {frozenset(leaf.sharding.addressable_devices) for leaf in bound}:
            if len(homes) > 1:
                places = " and ".join(sorted(str(sorted(map(str, home))) for home in homes))
                raise ValueError(f"The arrays are on different devices, {places}. Join them with jax.device_put.")
            return Placement(tuple(sorted(homes.pop(), key=lambda device: device.id)), committed=True)
        chosen = jax.default_device.value  # a device, the name of a platform, or None
        devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
        # A CPU's devices are all the same cores and memory, so their threads share one, and one compiled program.
        return Placement(tuple(devices[:1] * len(devices) if backend_of(devices[0]).is_cpu else devices))

    @property
    def backend(self) -> Backend:
        return backend_of(self.workers[0])

    @property
    def is_spread(self) -> bool:
        """Whether the caller's arrays are already on several devices."""
        return self.committed and len(self.workers) > 1

    def free_bytes(self) -> int:
        """On the one accelerator that does the work, or 0 if there is no such thing."""
        found = None if self.backend.is_cpu or len(self.workers) > 1 else self.workers[0].memory_stats()
        return found.get("bytes_limit", 0) - found["bytes_in_use"] if found else 0

    def run(self, fn: Callable[..., PyTree], static: tuple[Hashable, ...], whole: PyTree, shared: PyTree) -> PyTree:
        """fn(*static, whole, shared), as one program."""
        return _jitted(self.backend, False)(fn, static, self.backend, whole, shared)

    def hand_back(self, results: PyTree) -> PyTree:
        """NumPy results as JAX arrays."""
        return jax.device_put(results, self.workers[0] if self.committed else None)


def is_on_accelerator(tree: PyTree) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return any(not backend_of(device).is_cpu for leaf in arrays for device in leaf.devices())


class Program:
    """fn(*static, part, shared), compiled for each worker's device and for parts like `example`.

    It is traced in the caller's thread, since that is where the caller's JAX settings hold. It is compiled in another,
    so that the caller can trace its next program meanwhile.
    """

    def __init__(
        self,
        placement: Placement,
        fn: Callable[..., PyTree],
        static: tuple[Hashable, ...],
        example: PyTree,
        shared: PyTree,
    ) -> None:
        self._workers, self._shared, self._wide = placement.workers, shared, jax.enable_x64.value
        # An accelerator has two threads, so that one sends a part while the other waits for the part before.
        self._threads = len(self._workers) * (1 if placement.backend.is_cpu else 2)
        jitted, lowered = _jitted(placement.backend, len(self._workers) > 1), {}
        for device in set(self._workers):
            with _without_mesh(), jax.disable_jit(False), jax.default_device(device):
                lowered[device] = jitted.lower(fn, static, placement.backend, example, shared)
        self._compiled = {device: _compilers().submit(program.compile) for device, program in lowered.items()}
        self.results = lowered[device].out_info
        """Their shapes and types."""
        self.text = lowered[device].as_text
        """Gives the program's operations and constants."""

    def run(self, parts: Iterable[PyTree], collect: Callable[[int, PyTree], Collected]) -> Iterator[Collected]:
        """collect(index, results) for each part, in order. The results are ready, and still on their device.

        The workers keep a few parts ahead of whoever reads this, and no more, so that memory stays flat.
        """

        count, waiting = len(self._workers), collections.deque[Future[Collected]]()
        compiled = {device: future.result() for device, future in self._compiled.items()}

        def work(index: int, part: PyTree) -> Collected:
            with jax.enable_x64(self._wide):
                results = compiled[self._workers[index % count]](part, self._shared)
            return collect(index, jax.block_until_ready(results))

        for index, part in enumerate(parts):
            waiting.append(_threads(self._threads).submit(work, index, part))
            if len(waiting) > 2 * self._threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _without_mesh() -> contextlib.AbstractContextManager[object]:
    """JAX refuses `set_mesh` under `grad`, where a call on constants is still eager."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "ssrjax")


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), "ssrjax-compile")


def batch_options(backend: Backend, threaded: bool) -> Options:
    """The compiler's options for a program of our own that runs a large batch."""
    if not backend.is_cpu:
        # A resumed study must give the same bytes, whatever sums a user's estimator takes. With that option XLA does
        # not try kernels out, and then finds none for a float64 matrix product unless it leaves those to cuBLAS.
        return known_options({"xla_gpu_deterministic_ops": True, "xla_gpu_enable_triton_gemm": False})
    options: Options = {
        "xla_cpu_prefer_vector_width": 512,  # a hint, which CPUs without such vectors ignore
        "xla_cpu_experimental_ynn_fusion_type": "",  # in JAX 0.12, memory grows with these fusions in nested loops
    }
    if threaded:  # each core has a part of its own, so splitting one operation over threads only makes them wait
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return known_options(options)


@functools.cache
def _jitted(backend: Backend, threaded: bool) -> jax.stages.Wrapped:
    return jax.jit(_one_part, static_argnums=(0, 1, 2), compiler_options=batch_options(backend, threaded))


def _one_part(
    fn: Callable[..., PyTree], static: tuple[Hashable, ...], backend: Backend, part: PyTree, shared: PyTree
) -> PyTree:
    with tracing_for(backend):
        return fn(*static, part, shared)
