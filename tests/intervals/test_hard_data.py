"""Data at the limits of what can be fitted or bounded."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ssrjax as ssr
from tests.support import close

FAILURES, SURVIVORS, STOP = np.array([14.0, 29.0, 33.0, 41.0]), 900, 50.0


def weibull_deviance(time, hazard):
    """For a cumulative hazard at `time`."""

    def least(log_hazard):
        def loss(shape):
            logs = log_hazard + shape * np.log(np.append(FAILURES, STOP) / time)
            return np.exp(logs) @ [1, 1, 1, 1, SURVIVORS] - (logs[:4] + np.log(shape)).sum()

        return optimize.minimize_scalar(loss, bounds=(0.05, 20), options={"xatol": 1e-10}).fun

    return 2 * (least(np.log(hazard)) - optimize.minimize_scalar(least, bounds=(-8, 12), options={"xatol": 1e-8}).fun)


def test_a_few_failures_bound_survival_far_beyond_the_test():
    sample = ssr.Sample([*FAILURES, STOP], censored=[0, 0, 0, 0, 1], counts=[1, 1, 1, 1, SURVIVORS])
    fit, limit = ssr.fit_sample(sample, ssr.Weibull), stats.chi2.ppf(0.95, 1)
    times = jax.numpy.array([500.0, 5000.0])
    near, far = (ssr.estimate(fit, lambda law, t=t: law.sf(t), method="profile") for t in times)
    close([weibull_deviance(500, -np.log(end)) for end in (near.lower, near.upper)], [limit] * 2, 1e-5)
    assert far.lower == 0 and weibull_deviance(5000, 745) < limit  # the true bound is below the least float
    close(weibull_deviance(5000, -np.log(far.upper)), limit, 1e-5)


@pytest.mark.parametrize("shape", [100, 300, 3000])
def test_a_threshold_far_below_the_data_is_found(shape):
    x = stats.weibull_min(shape).ppf((np.arange(100) + 0.5) / 100)

    def loss(log_gap):
        gap = np.exp(log_gap) * x.std()
        z = gap * np.log1p((x - x.min()) / gap)  # this follows the law of the least extreme value
        return z.sum() / gap - stats.gumbel_l.logpdf(z, *stats.gumbel_l.fit(z)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0, 9), options={"xatol": 1e-7})
    fit = ssr.fit_sample(x, ssr.Shifted(ssr.Weibull(shape=2.0, scale=1.0), 0.0))
    close(fit.loglik, -best.fun, 1e-11)
    close(x.min() - fit.distribution.loc, np.exp(best.x) * x.std(), 1e-2)


@pytest.mark.parametrize("stress", [np.full(9, 1.3), np.linspace(1, 2, 9)])
def test_resamples_of_a_constant_sample_are_not_taken_for_certainty(stress):
    fit = ssr.fit(np.full(7, 3.1), stress, ssr.Exponential)
    with pytest.raises(ValueError, match="only one distinct value"):
        ssr.bootstrap(jax.random.key(0), fit, resamples=200, kind="nonparametric", interval="percentile")
