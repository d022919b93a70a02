"""A user's family with a parameter that may be 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ssrjax as ssr
from tests.support import close

KEY = jax.random.key(0)


class LinearHazard(ssr.Distribution):
    rate: float = ssr.parameter("positive")
    wear: float = ssr.parameter("nonnegative")

    def support(self):
        return 0.0, jnp.inf

    def logsf(self, x):
        return -self.rate * x - self.wear * x**2 / 2


class Threshold(ssr.Distribution):
    least: float = ssr.parameter("nonnegative")
    scale: float = ssr.parameter("positive")

    def support(self):
        return self.least, jnp.inf

    def logsf(self, x):
        return -(((x - self.least) / self.scale) ** 2)


def loglik(x, rate, wear):
    return np.log(rate + wear * x).sum() - (rate * x + wear * x**2 / 2).sum()


def quantiles(law, size=40):
    return law.ppf((np.arange(size) + 0.5) / size)


WEARING, SETTLING = quantiles(stats.weibull_min(1.3)), quantiles(stats.weibull_min(0.8))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_maximum_is_found_at_zero_or_above_in_any_units(unit):
    fit = ssr.fit_sample(SETTLING * unit, LinearHazard)
    assert fit.distribution.wear == 0
    close(fit.distribution.rate, 1 / (SETTLING * unit).mean(), 1e-9)

    def slopes(p):
        hazard = p[0] + p[1] * WEARING
        return (1 / hazard - WEARING).sum(), (WEARING / hazard - WEARING**2 / 2).sum()

    law = ssr.fit_sample(WEARING * unit, LinearHazard).distribution
    close([law.rate * unit, law.wear * unit**2], optimize.fsolve(slopes, [0.7, 0.5], xtol=1e-12), 1e-8)


def test_the_covariance_at_zero_lets_the_parameter_vary():
    fit, rate = ssr.fit_sample(SETTLING, LinearHazard), 1 / SETTLING.mean()
    scores = np.stack([1 / rate - SETTLING, SETTLING / rate - SETTLING**2 / 2])
    close(fit.covariance, np.linalg.inv(scores @ scores.T), 1e-7)


def test_the_default_interval_at_zero_is_the_profile_within_the_domain():
    r = ssr.estimate(ssr.fit_sample(SETTLING, LinearHazard), lambda law: law.sf(3.0))

    def deviance(survival):
        total = -np.log(survival)
        loss = lambda wear: -loglik(SETTLING, total / 3 - 1.5 * wear, wear)  # noqa: E731
        least = min(loss(0), optimize.minimize_scalar(loss, bounds=(0, total / 4.6), options={"xatol": 1e-12}).fun)
        return 2 * (least + loglik(SETTLING, 1 / SETTLING.mean(), 0))

    assert r.method == "profile"
    close([deviance(float(r.lower)), deviance(float(r.upper))], [stats.chi2.ppf(0.95, 1)] * 2, 1e-5)


def test_a_bootstrap_at_zero_fits_its_resamples():
    fit = ssr.fit_sample(SETTLING, LinearHazard)
    r = ssr.bootstrap(KEY, fit, lambda law: law.wear, resamples=300, interval="percentile", transform="identity")
    assert r.failed <= 3 and r.lower == 0 and 0.1 < r.upper < 1.5


def test_a_threshold_stops_at_zero():
    low, high = quantiles(stats.weibull_min(1.5), 15), 1 + quantiles(stats.weibull_min(2), 15)
    fit = ssr.fit_sample(np.stack([low, high]), Threshold)
    want = stats.rayleigh.fit(high)
    assert stats.rayleigh.fit(low)[0] < 0 and fit.distribution.least[0] == 0
    close(fit.distribution.least[1], want[0], 1e-6)
    close(fit.distribution.scale, [np.sqrt((low**2).mean()), want[1] * 2**0.5], 1e-6)
    r = ssr.estimate(fit, lambda law: law.least, transform="identity")
    assert r.lower[0] == 0 and 0 < r.upper[0] < low[0] and 0 < r.lower[1] < want[0] < r.upper[1] < high[0]


def test_a_negative_value_is_refused():
    with pytest.raises(ValueError, match="wear finite and at least 0"):
        LinearHazard(rate=1.0, wear=-1e-9)
