"""What every public call sets up."""

import contextlib
from collections.abc import Iterator

import jax

from ssrjax._core.waiting import doing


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
