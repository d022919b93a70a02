"""Any baseline's sf, or its cdf, raised to a power."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ssrjax._core.arrays import Numeric
from ssrjax._distributions.base import Distribution, Points
from ssrjax._distributions.closed import Closed, MaxClosed, MinClosed
from ssrjax._distributions.parameters import POSITIVE, declare, nested
from ssrjax._distributions.wrapper import Wrapper
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails


class _Proportional(Wrapper, Closed):
    baseline: Distribution = nested()
    power: Numeric = declare(POSITIVE, kw_only=False)
    _carrier = "power"

    def _like_baseline(self) -> bool:
        """Whether the baseline's score is already a log hazard of this kind."""
        return self.baseline._standard is self._standard

    def _log_hazard(self, x: Array) -> Array:
        score = self.baseline._to_score(x) if self._like_baseline() else self._standard.score(self.baseline._tails(x))
        return jnp.log(self.power) + self._sign * score

    def _log_rate(self, x: Array) -> Array:
        if isinstance(self.baseline, Closed) and self._like_baseline():
            return jnp.log(self.power) + self.baseline._log_rate(x)
        return jnp.log(self.power) + self.baseline._density(x) - self.baseline._tails(x)[self._sign > 0]

    def _at_log_hazard(self, log_hazard: Array) -> Array:
        t = self._sign * (log_hazard - jnp.log(self.power))
        if self._like_baseline():
            return self.baseline._from_score(t)
        return self.baseline._quantile(self._standard.tails(t))

    def _to_score(self, x: Array) -> Array:
        return self._score(x)

    def _tails(self, x: Array) -> Tails:
        return self._inner_tails(x)

    def _logpdf(self, x: Array) -> Array:
        if isinstance(self.baseline, Closed) and self._like_baseline():
            return super()._logpdf(x)  # which does not cancel for a tiny power
        rest = ls.times(self.power - 1, self.baseline._tails(x)[self._sign > 0])
        density = self.baseline._density(x)
        return jnp.log(self.power) + density + jnp.where(density == -jnp.inf, 0, rest)

    def _density(self, x: Array) -> Array:
        if self._continuous:
            return super()._density(x)
        return jnp.where((self._jump(x) > -jnp.inf) | self._discrete, self._jump(x), self._logpdf(x))

    def _start(self, data: Points) -> Self:
        return super()._start(data)._replace(power=1.0)


class ProportionalHazard(_Proportional, MinClosed):
    """sf = baseline.sf ** power: closed under minima, for any baseline.

    >>> print(f"{ProportionalHazard(Normal(loc=0.0, scale=1.0), 3.0).sf(0.0):.6f}")
    0.125000
    """


class ProportionalReversedHazard(_Proportional, MaxClosed):
    """cdf = baseline.cdf ** power: closed under maxima, for any baseline."""
