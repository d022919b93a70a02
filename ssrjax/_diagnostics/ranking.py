"""Ranking families by AIC."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.compiling import overlapped

Option = TypeVar("Option")
Found = TypeVar("Found")

PLAUSIBLE = 4.0
"""A family is plausible if its AIC is within this of the best."""


def try_each(fit: Callable[[Option], Found], families: Sequence[Option]) -> list[Found | ValueError]:
    """A family that cannot be fitted gives its error, and does not stop the others."""

    def attempt(family: Option) -> Found | ValueError:
        try:
            return fit(family)
        except ValueError as error:
            return error

    return overlapped([functools.partial(attempt, family) for family in families])


def over_best(aic: Array | np.ndarray) -> Array | np.ndarray:
    """How far each AIC is above the least along the last axis. A family that failed has NaN."""
    return aic - (np if isinstance(aic, np.ndarray) else jnp).nanmin(aic, -1, keepdims=True)


def is_plausible(aic: Array | np.ndarray) -> Array | np.ndarray:
    return over_best(aic) <= PLAUSIBLE
