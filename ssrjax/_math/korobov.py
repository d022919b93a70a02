"""Points that fill the unit cube evenly, for importance sampling without a key."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_MULTIPLIER = 17797
"""Of Korobov lattices that are good at every power of 2: Hickernell, Hong, L'Ecuyer and Lemieux (2000)."""
_WIDTH = 0.65
"""Of the logistic law that stands for a standard normal one, and has longer tails."""
_STRAIGHT = 2.0


def moved_on(indices: Array, count: int, dimensions: int) -> Array:
    """The indices of the points whose first coordinates are those that these have after so many dimensions."""
    return indices * np.uint32(pow(_MULTIPLIER, dimensions, count)) % count


def lattice(indices: Array, count: int, dimensions: int, like: Array) -> Array:
    steps = np.array([pow(_MULTIPLIER, power, count) for power in range(dimensions)], np.uint32)
    return (indices * steps[:, None] % count).astype(like.dtype).clip(0.5) / count


def logistic_draws(u: Array) -> tuple[Array, Array]:
    """From uniform coordinates down axis 0. Also their joint log density, less a constant."""
    return _WIDTH * jnp.log(u / (1 - u)), jnp.log(u * (1 - u)).sum(0)


def long_tailed_draws(u: Array) -> tuple[Array, Array]:
    """The same, with tails that fall as a power, as those of a location do if its scale is uncertain."""
    t, log_density = logistic_draws(u)
    return _STRAIGHT * jnp.sinh(t / _STRAIGHT), log_density - jnp.log(jnp.cosh(t / _STRAIGHT)).sum(0)
