"""Probabilities of counts of independent events, as sums of positive terms in log space."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails


def log_terms(log_counts: Any, tails: Tails) -> tuple[Array, Array]:
    """The logs of counts[j] upper**j lower**(k - j) down axis 0, and each one's j. Zero counts are left out."""
    dtype, column = tails.lower.dtype, (-1,) + (1,) * tails.lower.ndim
    (used,) = np.nonzero(np.isfinite(log_counts))
    j = jnp.asarray(used.reshape(column), dtype)
    powers = ls.times(j, tails.upper) + ls.times(len(log_counts) - 1 - j, tails.lower)
    return log_counts[used].reshape(column).astype(dtype) + powers, j


def log_polynomial(log_counts: Any, tails: Tails) -> Array:
    """The log of the sum of `log_terms`."""
    return ls.logsumexp(log_terms(log_counts, tails)[0])
