"""The gamma family."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.types import Numeric, ParameterValue
from ssrjax._distributions.law import Points
from ssrjax._distributions.moments import TwoParameter
from ssrjax._distributions.parameters import POSITIVE, declare
from ssrjax._distributions.tabulated import Tabulated
from ssrjax._math import in_range
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails
from ssrjax._math.special import gamma_guess, gamma_tails, log_gamma, log_gamma_kernel


class Gamma(TwoParameter):
    """pdf ∝ x ** (shape - 1) exp(-x / scale), for x >= 0."""

    shape: ParameterValue = declare(POSITIVE)
    scale: ParameterValue = declare(POSITIVE)
    has_one_maximum = True

    def support(self) -> tuple[Numeric, Numeric]:
        return 0.0, math.inf

    def _inner_tails(self, x: Array) -> Tails:
        return gamma_tails(self.shape, ls.log_ratio(x, self.unchecked_mean()))

    def _logpdf(self, x: Array) -> Array:
        positive = jnp.where(x == 0, self.unchecked_mean(), x)
        inside = log_gamma_kernel(self.shape, ls.log_ratio(positive, self.unchecked_mean())) - in_range.log(positive)
        at_zero = ls.times(self.shape - 1, ls.log(jnp.zeros_like(x))) - log_gamma(self.shape) - in_range.log(self.scale)
        return jnp.where(x == 0, at_zero, inside)

    def _guess(self, t: Array) -> Array:
        return self.unchecked_mean() * jnp.exp(gamma_guess(self.shape, Tails.from_logit(t)))

    rough_value_at_score = _guess

    def _node_unit(self) -> Array:
        """Nodes are log(x / mean) in this unit, so that an integral needs no quantile."""
        return lax.stop_gradient(jnp.sqrt(1 + self.shape) / self.shape)

    def value_at_node(self, t: Array) -> Array:
        return ls.scaled_exp(self.unchecked_mean(), self._node_unit() * t)

    def node_at(self, x: Array) -> Array:
        return self._within(
            lambda x: ls.log_ratio(x, self.unchecked_mean()) / self._node_unit(), x, -math.inf, math.inf
        )

    def log_node_density(self, t: Array) -> Array:
        return log_gamma_kernel(self.shape, self._node_unit() * t) + jnp.log(self._node_unit())

    def unchecked_mean(self) -> Array:
        return self.shape * self.scale

    def unchecked_std(self) -> Array:
        return jnp.sqrt(self.shape) * self.scale

    @classmethod
    def with_unchecked_moments(cls, mean: Array, std: Array) -> Self:
        return cls.without_checks(shape=(mean / std) ** 2, scale=std * (std / mean))

    def start_near(self, data: Points) -> Self:
        return self.with_unchecked_moments(*data.moments())

    def for_many_draws(self) -> Tabulated:
        return Tabulated.of(self, self.unchecked_mean())
