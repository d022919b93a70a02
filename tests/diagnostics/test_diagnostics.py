import jax
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from ssrjax._diagnostics.goodness import distances
from tests.support import close

X, Y = ssr.datasets.carbon_fibre()
KEY = jax.random.key(0)


def test_statistics_and_p_values_agree_with_scipy():
    found = ssr.goodness_of_fit(KEY, ssr.fit_sample(X[::2], ssr.Gumbel), resamples=4999)
    for name, test in (("ks", found.ks["sample"]), ("ad", found.ad["sample"])):
        expected = stats.goodness_of_fit(stats.gumbel_r, X[::2], statistic=name, n_mc_samples=1999, rng=0)
        close(test.statistic, expected.statistic, 1e-7)
        close(test.p_value, expected.pvalue, 0, 0.04)
    assert found.shared is None


def test_the_ratio_test_of_a_shared_shape():
    found = ssr.goodness_of_fit(KEY, ssr.fit(X, Y, ssr.InverseWeibull, shared="shape"), resamples=99)
    statistic = 2 * (71.12399 + 76.47377 - 147.37437)  # the separate and the joint log-likelihoods, from mpmath
    close([found.shared.statistic, found.shared.p_value], [statistic, stats.chi2(1).sf(statistic)], 1e-4)
    assert found.degrees_of_freedom == 1 and "Anderson-Darling" in str(found)


def test_censored_distances_against_direct_integration():
    lower, upper = np.array([-np.inf, 0.3, 0.2, 0.6, 0.8]), np.array([0.1, 0.3, 0.5, np.inf, 0.8])
    u = (np.arange(400_000) + 0.5) / 400_000
    low, high = np.clip([lower, upper], 0, 1)[..., None]
    gap = np.clip((u - low) / np.maximum(high - low, 1e-300), 0, 1).mean(0) - u
    found = jax.jit(distances)(ssr.Sample.from_intervals(lower, upper).kernel_data(), ssr.Uniform(low=0.0, high=1.0))
    close(found, [np.abs(gap).max(), 5 * np.mean(gap**2 / (u * (1 - u)))], 1e-4)


@pytest.mark.slow
def test_p_values_are_uniform_under_censoring_and_small_under_the_wrong_family():
    x = np.random.default_rng(0).exponential(size=(300, 40)).astype(np.float32)
    x[250:] **= 0.25
    found = ssr.goodness_of_fit(
        KEY, ssr.fit_sample(ssr.Sample(np.minimum(x, 1.2), censored=x > 1.2), ssr.Exponential), resamples=199
    )
    p = np.asarray(found.ad["sample"].p_value)
    assert stats.kstest(p[:250], "uniform").pvalue > 1e-3 and p[250:].max() < 0.05


@pytest.mark.slow
def test_compare_ranks_families_and_outlives_one_that_fails():
    x, y = X * 2, Y * 2
    found = ssr.compare(x, y, [ssr.Normal, ssr.Kumaraswamy, ssr.LogNormal])
    aic = [
        8 - 2 * sum(law(*law.fit(v, **fixed)).logpdf(v).sum() for v in (x, y))
        for law, fixed in ((stats.norm, {}), (stats.lognorm, {"floc": 0}))
    ]
    close(found.aic[::2], aic, 1e-10)
    assert found.ranking.tolist() == [2, 0, 1] and found.best is found.fits[2] and "outside the support" in str(found)
    failure = stats.norm.sf((np.log(x).mean() - np.log(y).mean()) / np.hypot(np.log(x).std(), np.log(y).std()))
    close(found.failure_range, [failure] * 2, 1e-10)
    few = ssr.compare(x[::10], y[::10], [ssr.Normal, ssr.LogNormal])
    close(few.failure_range, np.sort(few.failure_probability), 0)
