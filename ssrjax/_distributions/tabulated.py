"""A table of quantiles, for a sampler that would otherwise search for each of its draws."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import float_type
from ssrjax._core.pytree import Pytree
from ssrjax._distributions.law import Law
from ssrjax._math import elementary
from ssrjax._math import logspace as ls

_REACH, _STEP = 38, 1 / 8


class Tabulated(Pytree):
    """By normal score. Cubics through it are good to about 1e-6 of a score."""

    unit: Array | None
    entries: Array
    """log(x / unit) for a positive law, and else x."""

    @staticmethod
    def of(law: Law, unit: Array | None) -> "Tabulated":
        z = np.arange(-_REACH, _REACH + _STEP, _STEP, dtype=float_type(law))
        x = law.value_at_normal_score(jnp.asarray(z))
        return Tabulated(
            unit, x if unit is None else jnp.maximum(ls.log_ratio(x, unit), np.log(np.finfo(z.dtype).tiny))
        )

    def value_at_normal_score(self, z: Array) -> Array:
        place = jnp.clip((z.astype(self.entries.dtype) + _REACH) / _STEP, 1, len(self.entries) - 3)
        index = place.astype(np.int32)
        t, (a, b, c, d) = place - index, (self.entries[index + i] for i in (-1, 0, 1, 2))
        found = b + t * (c - b) + t * (t - 1) / 6 * ((2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d))
        return found if self.unit is None else self.unit * elementary.exp(found)
