"""Compiling for one concrete problem, whose wait is nearly all compiling and hardly any running."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax

from ssrjax._core.arrays import is_eager

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Options = dict[str, bool | int | str]

_QUICK_START: Options = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,  # JAX 0.10 then builds one module, and not one for each kernel
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "simplify-while-loops,while-loop-invariant-code-motion,cpu-parallel-task-assigner",
}
"""These compile two to three times sooner, and the code runs up to eight times slower."""
_FEW_VALUES = 2**13


def known_options(options: Options) -> Options:
    """Those of the options that this version of XLA has, since they come and go."""
    return options if _are_known(*options.items()) else dict(filter(_are_known, options.items()))


@functools.cache
def _are_known(*options: tuple[str, bool | int | str]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def stage(*static_argnums: int) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit`, for a step of the work on one problem. The arguments are the positions of the static ones.

    Called on a few concrete values, it is compiled for a quick start. On many, or within a larger program, it is an
    ordinary `jit`.
    """

    def decorate(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        nested = jax.jit(fn, static_argnums=static_argnums)

        @functools.cache
        def alone() -> Callable[..., Result]:
            options = known_options(_QUICK_START) if jax.default_backend() == "cpu" else None
            return jax.jit(fn, static_argnums=static_argnums, compiler_options=options)

        @functools.wraps(fn)
        def call(*args: object) -> Result:
            leaves = jax.tree.leaves([arg for i, arg in enumerate(args) if i not in static_argnums])
            few = is_eager(leaves) and sum(getattr(leaf, "size", 1) for leaf in leaves) <= _FEW_VALUES
            return (alone() if few else nested)(*args)

        return cast(Callable[Arguments, Result], call)

    return decorate
