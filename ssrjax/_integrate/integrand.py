"""What is integrated, what comes of it, and how exact that must be."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_wide
from ssrjax._math import elementary


class Values(NamedTuple):
    """An integrand's m outputs at n scores, each of shape (m, n)."""

    log_abs: Array
    sign: Array | None = None
    error: Array | None = None
    """The values' own relative error, if they are integrals themselves."""


Integrand = Callable[[Array], Values]
"""A function of an array of points. It must be a pytree, such as a `jax.tree_util.Partial`, holding all its arrays."""
Weighed = Callable[[Array], tuple[Values, Array]]
"""An integrand that also gives the log density at each point. It too must be a pytree."""


class Integral(NamedTuple):
    """m expectations, each equal to ratio * exp(log_abs). Only `ratio` carries derivatives."""

    log_abs: Array
    """The log of the expected absolute value."""
    ratio: Array
    error: Array
    """The estimated error of `log_abs`: a relative error, while it is small."""

    @property
    def log(self) -> Array:
        return self.log_abs + elementary.log(self.ratio)


def tolerance(log_abs: Array) -> Array:
    """The error that a result may have. A log far below 0 cannot be more exact than its own rounding."""
    info, wide = jnp.finfo(log_abs.dtype), is_wide(log_abs)
    depth = jnp.where(jnp.isfinite(log_abs), jnp.abs(log_abs), 0)
    if not wide:
        return 1e-3 * jnp.maximum(1, depth)
    return jnp.where(log_abs < np.log(info.tiny), 1e-9 * depth, 1e-9)


def aimed_error(log_abs: Array, tighten: Array | float) -> Array:
    """The error at which a rule stops, which is well within `tolerance`."""
    depth = jnp.where(jnp.isfinite(log_abs), jnp.abs(log_abs), 0)
    eps = jnp.finfo(log_abs.dtype).eps
    if not is_wide(log_abs):
        return 2e-5 + 10 * eps * depth
    return jnp.maximum(jnp.maximum(2e-10 / tighten, 1e-13), 50 * eps * depth)
