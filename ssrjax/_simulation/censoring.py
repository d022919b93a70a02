"""How a study's specimens are tested."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import as_real, cast, float_type, is_concrete, show
from ssrjax._core.checks import check_count
from ssrjax._core.types import ArrayLike, Numeric
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.conversion import as_distribution
from ssrjax._execute.threefry import fold_in
from ssrjax._fit.sample import Sample
from ssrjax._intervals.resampling import progressive_failures


@dataclasses.dataclass(frozen=True, repr=False)
class Censoring:
    """A right-censoring scheme for `study`, whose estimator then gets a `Sample`. Use the methods to make one.

    >>> Censoring.type_ii(fraction=0.3)
    Censoring.type_ii(fraction=0.3)
    """

    draw: Callable[[Array, Distribution, int], Sample]
    _text: str

    @staticmethod
    def type_i(limit: ArrayLike | None = None, *, fraction: float | None = None) -> "Censoring":
        """The test stops at the load `limit`, or at the one that `fraction` of each cell's law exceeds."""
        text = _one_of("limit", limit, fraction)
        if limit is not None:
            limit = as_real(limit, "limit")
            if np.ndim(limit) or (is_concrete(limit) and np.isnan(limit)):
                raise ValueError(f"limit must be one number, but is {show(limit)}.")

        def draw(key: Array, law: Distribution, size: int) -> Sample:
            return _stopped(law.sample(key, size), law.isf(fraction or 0.0) if limit is None else limit)

        return Censoring(draw, f"type_i({text})")

    @staticmethod
    def type_ii(failures: int | None = None, *, fraction: float | None = None) -> "Censoring":
        """The test stops after `failures`, or with `fraction` of the units still intact, to the nearest unit."""
        text = _one_of("failures", failures, fraction)
        count = None if failures is None else check_count(failures, "failures")

        def draw(key: Array, law: Distribution, size: int) -> Sample:
            seen = count or size - int((fraction or 0) * size + 0.5)
            if not 1 <= seen <= size:
                raise ValueError(f"Censoring.type_ii({text}) asks for {seen} failures among {size} units.")
            return _ranked(key, law, [0] * (seen - 1) + [size - seen])

        return Censoring(draw, f"type_ii({text})")

    @staticmethod
    def progressive(removed: Sequence[int]) -> "Censoring":
        """Progressive type II: at the ith failure, `removed[i]` intact units leave the test."""
        if np.ndim(removed) != 1 or not len(removed):
            raise ValueError(f"removed must be a list with a count for each failure, but is {removed!r}.")
        counts = [check_count(count, "Each of removed", 0) for count in removed]

        def draw(key: Array, law: Distribution, size: int) -> Sample:
            if (units := len(counts) + sum(counts)) != size:
                raise ValueError(f"The progressive scheme accounts for {units} units, but the sample has {size}.")
            return _ranked(key, law, counts)

        return Censoring(draw, f"progressive({counts})")

    @staticmethod
    def random(law: Distribution) -> "Censoring":
        """Each unit's test stops at a load drawn from `law`."""
        limits = as_distribution(law, "The censoring law")
        if limits.batch_shape:
            raise ValueError(f"The censoring law must be one law, but has batch shape {limits.batch_shape}.")

        def draw(key: Array, law: Distribution, size: int) -> Sample:
            own, other = fold_in(key, 0), fold_in(key, 1)
            return _stopped(law.sample(own, size), cast(limits, float_type(law)).sample(other, size))

        return Censoring(draw, f"random({limits})")

    def __repr__(self) -> str:
        return f"Censoring.{self._text}"


def _one_of(name: str, value: object, fraction: float | None) -> str:
    if (value is None) == (fraction is None):
        raise ValueError(f"Give either {name} or fraction, the share of units that are censored.")
    if fraction is not None and (np.ndim(fraction) or not 0 <= as_real(fraction, "fraction") < 1):
        raise ValueError(f"fraction is the share censored, so at least 0 and below 1, but is {show(fraction)}.")
    return f"fraction={show(fraction)}" if value is None else show(value)


def _stopped(values: Array, limit: Numeric) -> Sample:
    return Sample(jnp.minimum(values, jnp.asarray(limit, values.dtype)), censored=values > limit)


def _ranked(key: Array, law: Distribution, removed: list[int]) -> Sample:
    counts = np.array(removed, float_type(law))
    return Sample.progressive(progressive_failures(key, law, jnp.asarray(counts + 1)), counts)
