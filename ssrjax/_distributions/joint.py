"""Joint laws of dependent strengths."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import float_type, nan_unless, promote
from ssrjax._core.checks import check_count
from ssrjax._core.pytree import static
from ssrjax._core.traced import opaque_jit
from ssrjax._core.types import DType, ParameterValue
from ssrjax._distributions.base import Distribution, as_shape
from ssrjax._distributions.conversion import as_distribution
from ssrjax._distributions.gamma import Gamma
from ssrjax._distributions.parameters import NONNEGATIVE, POSITIVE, REAL, Condition, Domain, Parametric, declare, nested
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails
from ssrjax._math.special import normal_tails

_FGM_LIMIT = 100


class Joint(Parametric):
    """The strengths of all of a system's components together. It needs a common stress."""

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape `shape + batch_shape + (size,)`."""
        return _sample(key, promote(self)[0], as_shape(shape))

    def component_count(self) -> int:
        raise NotImplementedError

    def draw_parts(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws with the component axis first."""
        raise NotImplementedError

    def score_count(self) -> int:
        return self.component_count()

    def values_at_normal_scores(self, z: Array) -> Array:
        """One law's values as a continuous function of `score_count` independent normal scores, both down axis 0."""
        raise NotImplementedError


@opaque_jit(static_argnums=(2,))
def _sample(key: Array, law: Joint, shape: tuple[int, ...]) -> Array:
    return jnp.moveaxis(nan_unless(law.draw_parts(key, shape + law.batch_shape), law.parameters_in_range()), 0, -1)


class MarshallOlkin(Joint):
    """Exponential strengths with a common shock: X_i = min(Z_i, Z), with rates `rates[i]` and `shock`."""

    rates: ParameterValue = declare(NONNEGATIVE.but(vector=True))
    shock: ParameterValue = declare(NONNEGATIVE)

    @property
    def size(self) -> int:
        return np.shape(self.rates)[-1]

    def component_count(self) -> int:
        return self.size

    def joint_conditions(self) -> list[Condition]:
        least = self.rates.min(-1) + self.shock
        return [Condition(least > 0, "each rate plus the shock positive", least)]

    def draw_parts(self, key: Array, shape: tuple[int, ...]) -> Array:
        times = jax.random.exponential(key, (*shape, self.size + 1), float_type(self))
        own, common = self.rates / times[..., 1:], self.shock / times[..., 0]
        return jnp.moveaxis(1 / jnp.maximum(own, common[..., None]), -1, 0)

    def score_count(self) -> int:
        return self.size + 1

    def values_at_normal_scores(self, z: Array) -> Array:
        times = -normal_tails(z.astype(float_type(self))).upper
        return 1 / jnp.maximum(self.rates[:, None] / times[1:], self.shock / times[0])


class Exchangeable(Joint):
    """`size` strengths with one marginal law, tied by a copula."""

    marginal: Distribution = nested()
    size: int = static(kw_only=True)

    def _convert(self) -> None:
        marginal: Distribution = as_distribution(self.marginal, f"{type(self).__name__}'s marginal")
        self._set(marginal=marginal, size=check_count(self.size, "size"))
        super()._convert()

    def component_count(self) -> int:
        return self.size

    def draw_parts(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.marginal.value_at_tails(self._copula(key, shape, float_type(self)))

    def values_at_normal_scores(self, z: Array) -> Array:
        return self.marginal.value_at_tails(self._tails_from(z.astype(float_type(self))))

    def _copula(self, key: Array, shape: tuple[int, ...], dtype: DType) -> Tails:
        raise NotImplementedError

    def _tails_from(self, z: Array) -> Tails:
        raise NotImplementedError


class FGM(Exchangeable):
    """Weak dependence: the joint survival is ∏sf (1 + alpha (∏sf - 1 + Σcdf)).

    For k = `size` from 2 to 100, alpha is from -1 / (2**k - 1 - k) to 1 / (k - 1).
    """

    alpha: ParameterValue = declare(REAL)

    def _convert(self) -> None:
        super()._convert()
        if not 2 <= self.size <= _FGM_LIMIT:
            raise ValueError(f"FGM needs a size from 2 to the limit of {_FGM_LIMIT}, but has {self.size}.")

    def joint_conditions(self) -> list[Condition]:
        low, high = -1 / (2.0**self.size - 1 - self.size), 1 / (self.size - 1)
        slack = 1 + 2 * float(jnp.finfo(jnp.promote_types(self.alpha.dtype, jnp.float16)).eps)
        holds = (self.alpha >= low * slack) & (self.alpha <= high * slack)
        return [Condition(holds, f"alpha from {low:.6g} to {high:.6g} for size {self.size}", self.alpha)]

    def _copula(self, key: Array, shape: tuple[int, ...], dtype: DType) -> Tails:
        # Each part is the least or the greatest of two draws. Only the count of the latter is dependent.
        k, (count_key, order_key, draw_key) = self.size, jax.random.split(key, 3)
        m = np.arange(k + 1)
        base = np.array([math.comb(k, int(j)) / 2.0**k for j in m])
        change = base * (2.0**k * (m == 0) - 1 - (k - 2 * m))
        chances = base.astype(dtype) + self.alpha[..., None] * change.astype(dtype)
        count = jax.random.categorical(count_key, jnp.log(jnp.maximum(chances, 0)), shape=shape)
        greatest = jax.random.uniform(order_key, (k, *shape)).argsort(0) < count
        return Tails.from_lower(-jax.random.exponential(draw_key, (k, *shape), dtype) / 2).swapped(~greatest)

    def _tails_from(self, z: Array) -> Tails:
        # Given the earlier parts, each has the survival sf (1 - tilt cdf), which is a quadratic to invert.
        def following(earlier: tuple[Array, Array], own: Tails) -> tuple[tuple[Array, Array], Tails]:
            product, total = earlier
            tilt = self.alpha * (product - 1) / (1 + self.alpha * (product - 1 + total))
            lower, upper = (
                log + jnp.log(2 / (1 + a + jnp.sqrt((1 + a) ** 2 - 4 * a * jnp.exp(log))))
                for log, a in zip(own, (tilt, -tilt), strict=True)
            )
            twice = 2 * jnp.exp(upper)
            return (product * twice, total + 1 - twice), Tails(lower, upper).polished()

        return jax.lax.scan(following, (jnp.ones_like(z[0]), jnp.zeros_like(z[0])), normal_tails(z))[1]


class Clayton(Exchangeable):
    """The Clayton copula on the cdfs, so that weak parts cluster. Kendall's tau is theta / (theta + 2)."""

    theta: ParameterValue = declare(POSITIVE)

    def _copula(self, key: Array, shape: tuple[int, ...], dtype: DType) -> Tails:
        frailty_key, boost_key, key = jax.random.split(key, 3)
        # Gamma(a) is Gamma(a + 1) times U**(1 / a), which in logs does not underflow for a large theta.
        boosted = Gamma.without_checks(shape=1 / self.theta + 1, scale=jnp.ones((), dtype))
        log_frailty = jnp.log(boosted.value_at_score(jax.random.logistic(frailty_key, shape, dtype)))
        log_frailty -= self.theta * jax.random.exponential(boost_key, shape, dtype)
        own = -jax.random.gumbel(key, (self.size, *shape), dtype)
        return Tails.from_lower(-ls.softplus(own - log_frailty) / self.theta)

    def _tails_from(self, z: Array) -> Tails:
        # Each part, given the earlier ones, adds a step to log(1 + Σ(cdf ** -theta - 1)).
        steps = -normal_tails(z).lower / (1 / self.theta + jnp.arange(self.size, dtype=z.dtype)[:, None])
        return Tails.from_lower(-ls.softplus(jnp.cumsum(steps, 0) + ls.log1mexp(-steps)) / self.theta)


class Equicorrelated(Exchangeable):
    """A Gaussian copula with one common factor, as for parts from one lot: normal scores correlate by `rho`."""

    rho: ParameterValue = declare(Domain("at least 0 and below 1", lambda x: (x >= 0) & (x < 1), "logit"))

    def _copula(self, key: Array, shape: tuple[int, ...], dtype: DType) -> Tails:
        return self._tails_from(jax.random.normal(key, (self.size + 1, *shape), dtype))

    def score_count(self) -> int:
        return self.size + 1

    def _tails_from(self, z: Array) -> Tails:
        return normal_tails(jnp.sqrt(self.rho) * z[0] + jnp.sqrt(1 - self.rho) * z[1:])
