"""What every public call sets up, and every derivative rule, which JAX may run long after that call."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from ssrjax._core.waiting import doing

Result = TypeVar("Result")


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default rules for mixing ranks and types. Users may forbid those in their code, but ours needs them."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def entry(task: str, shown: bool = True) -> Iterator[None]:
    """`doing` and `usual_promotion` together. This can also decorate a function."""
    with doing(task, shown), usual_promotion():
        yield


class custom_jvp(jax.custom_jvp[Result]):
    """JAX's, with its rule run under `usual_promotion`."""

    def defjvp(
        self, jvp: Callable[..., tuple[Result, Result]], symbolic_zeros: bool = False
    ) -> Callable[..., tuple[Result, Result]]:
        return super().defjvp(usual_promotion()(jvp), symbolic_zeros)
