"""A stress that depends on the strength, and joint laws' own functions and fits."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import ssrjax as ssr
from tests.support import close, differences, single

KEY, STRENGTH, STRESS = jax.random.key(0), ssr.Weibull(shape=3.0, scale=3.0), ssr.Exponential(rate=1.0)
CDFS = {
    "clayton": (2.0, lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t)),
    "frank": (-4.0, lambda u, v, t: -mp.log(1 + mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t),
    "gumbel": (1.7, lambda u, v, t: mp.exp(-(((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t)))),
    "fgm": (-1.0, lambda u, v, t: u * v * (1 + t * (1 - u) * (1 - v))),
}


@pytest.mark.parametrize("name", CDFS)
def test_against_each_copulas_own_cdf(name):
    theta, cdf = CDFS[name]

    def failing(y):
        with mp.workdps(60):
            u, v = -mp.expm1(-((mp.mpf(y) / 3) ** 3)), -mp.expm1(-mp.mpf(y))
            return float((1 - (1 - mp.diff(lambda v: cdf(u, v, mp.mpf(theta)), v, h=mp.mpf(10) ** -25)) ** 2) * (1 - v))

    wanted = integrate.quad(failing, 1e-9, 35, points=[1, 3, 6], epsabs=0, epsrel=1e-11)[0]
    close(
        ssr.failure_probability(STRENGTH, STRESS, ssr.series(2), copula=getattr(ssr.Copula, name)(theta)), wanted, 1e-8
    )


def normal_pair(rho, loc=6.0, system=None):
    laws = ssr.Normal(loc=loc, scale=1.0), ssr.Normal(loc=0.0, scale=0.5)
    return ssr.log_failure_probability(*laws, system, copula=ssr.Copula.gaussian(rho))


def exact_pair(rho):
    return stats.norm.logsf(6 / np.sqrt(1.25 - rho))


def test_a_gaussian_copula_far_into_the_tail():
    for rho in (-0.999, 0.0, 0.6, 0.99):
        close(normal_pair(rho), exact_pair(rho), 0, 1e-8)
    with pytest.raises(ValueError, match="strictly between -1 and 1"):
        ssr.Copula.gaussian(1.0)
    with pytest.raises(ValueError, match="does not go with"):
        normal_pair(0.5, system=ssr.parallel(2).with_loading("redistributed"))


@pytest.mark.slow
def test_transformations_separate_loads_and_draws():
    rho = np.array([-0.5, 0.5])
    close(jax.jit(jax.vmap(jax.grad(normal_pair)))(rho), np.diag(differences(exact_pair, rho)), 1e-6)
    close(normal_pair(*single((rho, 6.0))), exact_pair(rho), 1e-4)
    close(normal_pair(0.5, system=ssr.parallel(2).with_loading("separate")), 2 * exact_pair(0.5), 1e-9)
    copula, system = ssr.Copula.gumbel(1.7), ssr.s_out_of_k(2, 3)
    close(stats.kendalltau(*copula.sample(KEY, STRENGTH, STRESS, 20_000))[0], 1 - 1 / 1.7, 0.03)
    found = ssr.simulate(KEY, STRENGTH, STRESS, system, copula=copula, trials=50_000)
    assert abs(found.value - ssr.reliability(STRENGTH, STRESS, system, copula=copula)) < 4 * found.se


class Frailty(ssr.Joint):
    """Exponential parts whose rates share one gamma factor."""

    shape: float = ssr.parameter("positive")
    size = 3

    def support(self):
        return 0.0, jnp.inf

    def logsf(self, x):
        return -self.shape * jnp.log1p((jnp.array([1.0, 2.0, 3.0], x.dtype) * x).sum())


JOINTS = [
    ssr.Clayton(STRENGTH, theta=1.5, size=3),
    ssr.Equicorrelated(STRENGTH, rho=0.5, size=3),
    ssr.FGM(STRENGTH, alpha=0.15, size=3),
    ssr.MarshallOlkin(rates=[0.2, 0.3, 0.5], shock=0.2),
    Frailty(shape=0.6),
]
each_joint = pytest.mark.parametrize("law", JOINTS, ids=lambda law: type(law).__name__)


@each_joint
def test_a_joint_laws_cdf_survival_and_density_agree_with_its_draws(law):
    x, draws = np.array([2.5, 1.5, 3.0]), np.asarray(law.sample(KEY, 20_000))
    close([law.cdf(x), law.sf(x)], [(draws <= x).all(1).mean(), (draws > x).all(1).mean()], 0, 0.012)
    signs = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    corners = x + 0.005 * signs
    close([signs.prod(1) @ law.cdf(corners), -signs.prod(1) @ law.sf(corners)], [law.pdf(x) * 1e-6] * 2, 1e-3)
    close(
        [law.cdf([np.inf] * 3), law.sf([-1.0] * 3), law.cdf([1.0, -1.0, 1.0]), law.pdf([1.0, -1.0, 1.0])],
        [1, 1, 0, 0],
        1e-9,
    )


def test_a_joint_law_of_ones_own_in_a_system():
    def holding(y):  # the first part, and either of the others
        return ((1 + 3 * y) ** -0.6 + (1 + 4 * y) ** -0.6 - (1 + 6 * y) ** -0.6) * np.exp(-y)

    found = ssr.reliability(Frailty(shape=0.6), STRESS, ssr.series("a", ssr.parallel("b", "c")))
    close(found, integrate.quad(holding, 0, np.inf, epsabs=0, epsrel=1e-12)[0], 1e-9)


@pytest.mark.slow
@each_joint
def test_a_joint_fit_finds_the_truth_at_the_maximum(law):
    matrix = law.sample(KEY, 400)
    fit = ssr.fit_joint(matrix, STRESS, jax.tree.map(lambda x: 0.7 * x, law))
    close(fit.loglik, fit.strength.logpdf(matrix).sum(), 1e-10)
    assert 0 < fit.loglik - law.logpdf(matrix).sum() < 8
    for (_, truth, _), value, error in zip(
        law.scalar_entries(), fit.parameters.values(), fit.standard_errors.values(), strict=True
    ):
        assert abs(value - truth) < 3.5 * error


@pytest.mark.slow
def test_bounds_on_a_joint_fit_and_on_a_known_joint_strength():
    law, y, system = JOINTS[3], np.asarray(STRESS.sample(KEY, 30)), ssr.s_out_of_k(2, 3)
    known = ssr.estimate(ssr.fit(law, y, ssr.Exponential), system)
    rates = stats.gamma.ppf([0.025, 0.975], 30) / y.sum()
    close(
        [known.lower, known.upper], [ssr.reliability(law, ssr.Exponential(rate=rate), system) for rate in rates], 1e-8
    )
    fit = ssr.fit_joint(law.sample(KEY, 100), y, law)
    found, resampled = (
        ssr.estimate(fit, system),
        ssr.bootstrap(KEY, fit, system, resamples=499, kind="nonparametric", interval="percentile"),
    )
    close([found.lower, found.upper], [resampled.lower, resampled.upper], 0.06)
    with pytest.raises(ValueError, match="has size 3, but"):
        ssr.estimate(fit, ssr.series(2))
