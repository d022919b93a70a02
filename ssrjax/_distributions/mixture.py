"""Finite mixtures."""

import functools
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import Numeric, added, as_real, float_type
from ssrjax._distributions.base import Distribution, Points
from ssrjax._distributions.discrete import SUM_SLACK
from ssrjax._distributions.parameters import PROBABILITY, Domain, Rule, declare, nested
from ssrjax._distributions.wrapper import Wrapper
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails


class Mixture(Wrapper):
    """One of `parts`, chosen with the probabilities `weights`.

    `weights` is a list with an entry for each part, or an array whose last axis runs over the parts.
    A fit starts from the parts as given: a mixture's likelihood has many maxima.
    """

    parts: Any = nested()
    weights: Any = declare(PROBABILITY, kw_only=False)
    _smooth = False

    def _convert(self) -> None:
        weights, name = self.weights, "Mixture's weights"
        if not isinstance(weights, list | tuple) or any(isinstance(item, list) for item in weights):
            array = as_real(weights, name)
            weights = [array[..., i] for i in range(array.shape[-1])] if np.ndim(array) else [array]
        self._set(weights=0.0)
        super()._convert()
        self._set(weights=tuple(as_real(weight, name) for weight in weights))
        if len(self.weights) != len(self.parts):
            raise ValueError(f"Mixture has {len(self.parts)} parts but {len(self.weights)} weights.")

    def _members(self) -> Iterator[tuple[str, Any, Domain]]:
        *members, (name, value, domain) = super()._members()
        yield from members
        yield name, value, domain.but(link=None)  # a fit derives the last weight from the others

    def _completed(self) -> Self:
        return super()._completed()._replace(weights=(*self.weights[:-1], 1 - sum(self.weights[:-1])))

    def _rules(self) -> list[Rule]:
        return [Rule(abs(sum(self.weights) - 1) <= SUM_SLACK, "weights that sum to 1", sum(self.weights))]

    def _mixed(self) -> list[tuple[Array, Distribution]]:
        total = sum(self.weights)
        return [(ls.log(weight / total), part) for weight, part in zip(self.weights, self.parts, strict=True)]

    def _blend(self, logs: list[Array]) -> Array:
        return functools.reduce(ls.logaddexp, [w + x for (w, _), x in zip(self._mixed(), logs, strict=True)])

    def _tails(self, x: Array) -> Tails:
        lower, upper = zip(*(part._tails(x) for part in self.parts), strict=True)
        return Tails(self._blend(list(lower)), self._blend(list(upper))).polished()

    def _density(self, x: Array) -> Array:
        density = self._blend([part._density(x) for part in self.parts])
        if self._continuous or self._discrete:
            return density
        return jnp.where(self._jump(x) > -jnp.inf, self._jump(x), density)

    def _kinks(self) -> list[Numeric]:
        """Also each part's middle and the gaps between them, where the cdf or its inverse nearly jumps."""
        zero = jnp.zeros(self.batch_shape, float_type(self))
        middles = jnp.sort(jnp.stack([part._from_score(zero) for part in self.parts]), 0)
        return [*super()._kinks(), *middles, *((middles[1:] + middles[:-1]) / 2)]

    def _mean(self) -> Array:
        return added(jnp.where(w > -jnp.inf, jnp.exp(w) * part._mean(), 0) for w, part in self._mixed())

    def _std(self) -> Array:
        mean = self._mean()
        spreads = [2 * ls.log(jnp.hypot(part._std(), part._mean() - mean)) for part in self.parts]
        return jnp.where(jnp.isinf(mean), jnp.inf, jnp.exp(self._blend(spreads) / 2))

    def _start(self, data: Points) -> Self:
        return self
