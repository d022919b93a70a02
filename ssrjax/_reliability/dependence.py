"""The chance that a system of dependent strengths holds, or fails, at given levels of stress."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ssrjax._core.arrays import no_slope_where
from ssrjax._core.compiling import stage
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.joint import FGM, Clayton, Equicorrelated, Exchangeable, Joint, MarshallOlkin
from ssrjax._distributions.minima import Exponential
from ssrjax._integrate.integrand import Values
from ssrjax._integrate.quadrature import integrate
from ssrjax._math import logspace as ls
from ssrjax._math.counting import log_terms
from ssrjax._math.logspace import Tails
from ssrjax._math.special import log_gamma_kernel, normal_score, normal_tails
from ssrjax._math.standard import GUMBEL_MAX, LOGISTIC, NORMAL
from ssrjax._systems.combinatorics import log_counts
from ssrjax._systems.function import log_chance
from ssrjax._systems.structure import Structure


def marginal(law: Joint) -> Distribution:
    """A law with the edges, kinks and width of the components' own."""
    if isinstance(law, MarshallOlkin):
        return Exponential.without_checks(rate=law.rates.mean() + law.shock)
    assert isinstance(law, Exchangeable)
    return law.marginal


@stage()
def joint_chance(law: Joint, structure: Structure, holds: Array, y: Array) -> Values:
    """The log chance of holding, or of failing where `holds` is false, at each stress y."""
    if isinstance(law, MarshallOlkin):
        return Values(_marshall_olkin(law, structure, y, holds)[None])
    part = marginal(law).log_tails_at(y)
    # Outside the support all parts agree, and the formulas below would have no finite derivative.
    certain = jnp.isinf(part.lower) | jnp.isinf(part.upper)
    safe = jax.tree.map(lambda x: jnp.where(certain, ls.LOG_HALF, x), part)
    error = None
    if isinstance(law, FGM):
        logs = Tails(*(_fgm(law, counts, safe) for counts in log_counts(structure))).swapped(holds).lower
    else:
        logs, error = jax.vmap(lambda part: _over_factor(law, structure, part, holds))(safe)
        error = jnp.where(certain, 0, error)[None]
    return Values(jnp.where(certain, part.swapped(holds).lower, logs)[None], None, error)


def _marshall_olkin(law: MarshallOlkin, structure: Structure, y: Array, holds: Array) -> Array:
    y = jnp.where(y > 0, y, 0)

    def spared(rate: Array) -> Tails:
        return Tails.from_lower(
            -no_slope_where(rate, rate == 0) * jnp.minimum(y, jnp.finfo(y.dtype).max ** 0.5)
        ).swapped()

    shock = spared(law.shock)
    own = shock.upper + log_chance(structure, spared(law.rates[:, None]), holds)
    return jnp.where(holds, own, ls.logaddexp(shock.lower, own))


def _fgm(law: FGM, counts: np.ndarray, part: Tails) -> Array:
    """The independent terms, each times the factor that dependence gives a state with j parts holding.

    Under FGM each part is the least or the greatest of two draws, and the factor is the mean of a weight
    over those choices: `every` if all are the least, else `none` - 2 alpha (number of the least). Written
    so, its terms do not cancel even at the ends of alpha's range.
    """
    terms, j = log_terms(counts, part)
    k, alpha = law.size, law.alpha
    every, none = 1 + alpha * (2.0**k - 1 - k), 1 + alpha * (k - 1)
    held = part.upper + ls.LOG_HALF  # the log chance of being the least, for a part that holds
    failed = jnp.log1p(-jnp.exp(part.lower) / 2)
    least = [(j, held, (j - 1) * held + (k - j) * failed), (k - j, failed, j * held + (k - j - 1) * failed)]
    log_all = j * held + (k - j) * failed
    others = sum(n * jnp.exp(own) * ls.one_minus_exp(jnp.where(n > 0, rest, 0)) for n, own, rest in least)
    factor = every * jnp.exp(log_all) + none * ls.one_minus_exp(log_all) - 2 * alpha * others
    return ls.logsumexp(terms + ls.log(jnp.maximum(factor, 0)))


def _over_factor(law: Joint, structure: Structure, part: Tails, holds: Array) -> tuple[Array, Array]:
    """Given a common factor the parts are independent: integrate it out. Returns the log and its error."""
    if isinstance(law, Equicorrelated):
        rho = no_slope_where(law.rho, law.rho == 0)
        standard, logpdf, given = NORMAL, None, Partial(_given_lot, normal_score(part), rho)
    else:
        assert isinstance(law, Clayton)
        generator = ls.log_expm1_exp(jnp.log(law.theta) + ls.cloglog(part.swapped()))
        spread = jax.lax.stop_gradient(jnp.sqrt(law.theta * (1 + law.theta)))
        standard, logpdf = LOGISTIC, Partial(_frailty_logpdf, law.theta, spread)
        given = Partial(_given_frailty, generator - jnp.log(law.theta), spread)
    integrand, no_breaks = Partial(_given_factor, given, structure, holds), jnp.zeros(0, part.lower.dtype)
    result = integrate(integrand, standard, no_breaks, monotone=True, tighten=2, logpdf=logpdf)
    return result.log[0], result.error[0]


def _given_factor(given: Callable[[Array], Tails], structure: Structure, holds: Array, t: Array) -> Values:
    return Values(log_chance(structure, given(t[None]), holds)[None])


def _given_lot(z: Array, rho: Array, t: Array) -> Tails:
    return normal_tails((z + jnp.sqrt(rho) * t) / jnp.sqrt(1 - rho))


def _given_frailty(offset: Array, spread: Array, t: Array) -> Tails:
    """Given V ~ Gamma(1 / theta), the cdf is exp(-V (cdf ** -theta - 1)). Here log(theta V) = spread t."""
    return GUMBEL_MAX.tails(-spread * t - offset)


def _frailty_logpdf(theta: Array, spread: Array, t: Array) -> Array:
    return log_gamma_kernel(1 / theta, spread * t) + jnp.log(spread)
