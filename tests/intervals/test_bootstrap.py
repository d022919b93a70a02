import jax
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from ssrjax._samples.units import one_row_a_unit
from tests.support import close, differences, single

KEY = jax.random.key(0)
X, Y = np.random.default_rng(0).exponential([[3.0], [1.0]], (2, 12))
RATIO = X.mean() / Y.mean()


def odds(estimate):
    return np.array([estimate.lower / estimate.failure.upper, estimate.upper / estimate.failure.lower])


@pytest.mark.parametrize("interval", ["percentile", "bca", "studentized"])
def test_parametric_intervals_against_the_f_law(interval):
    found = ssr.bootstrap(KEY, ssr.fit(X, Y[:4], ssr.Exponential), resamples=200_000, interval=interval)
    law, ratio = stats.f(24, 8), X.mean() / Y[:4].mean()
    close(
        odds(found),
        ratio * law.ppf([0.025, 0.975]) if interval == "percentile" else ratio / law.ppf([0.975, 0.025]),
        0.02,
    )
    close(found.se, np.std(1 / (1 + ratio * law.rvs(200_000, random_state=0))), 0.01)
    assert found.failed == 0 and found.method == interval


@pytest.mark.slow
def test_nonparametric_bca_agrees_with_scipy_and_respects_counts():
    counts = np.arange(12) % 3 + 1
    spelt = np.repeat(X, counts)
    expected = stats.bootstrap(
        (spelt, Y), lambda x, y, axis: np.log(x.mean(axis) / y.mean(axis)), n_resamples=100_000, rng=0
    )
    for x in (spelt, ssr.Sample([*X, np.nan], counts=[*counts, 0])):
        found = ssr.bootstrap(KEY, ssr.fit(x, Y, ssr.Exponential), resamples=100_000, kind="nonparametric")
        close(odds(found), np.exp(expected.confidence_interval), 0.025)


def resampled(sample, law):
    plan = one_row_a_unit(sample.promoted()[0]).kernel_data().scheme(law, parametric=True)
    assert plan.status() == 0
    found = jax.jit(jax.vmap(lambda key: plan.draw(key, law)))(jax.random.split(KEY, 4000))
    return np.asarray(found.lower), np.asarray(found.upper)


def test_a_parametric_resample_is_censored_as_the_data_were():
    law = ssr.Exponential(rate=1.0)
    lower, upper = resampled(ssr.Sample([0.2, 0.7, 1.0], censored=[0, 0, 1], counts=[2, 1, 3]), law)
    assert lower.shape[1] == 6 and (lower[upper == np.inf] == 1).all() and lower.max() == 1
    close(np.mean(upper == np.inf), np.exp(-1), 0.03)
    lower, upper = resampled(ssr.Sample.from_intervals([-np.inf, 0.7, 2.0], [0.5, 0.7, 2.0]), law)
    assert (upper[lower == -np.inf] == 0.5).all() and upper.min() == 0.5
    lower, upper = resampled(ssr.Sample.from_intervals([0, 1, 3], [1, 2, np.inf], counts=[3, 2, 1]), law)
    close([np.mean(lower == edge) for edge in range(4)], -np.diff([*np.exp(-np.arange(4.0)), 0]), 0.08)
    lower, _ = resampled(ssr.Sample.progressive([1.0, 2.0], [3, 1]), law)
    close(lower[:, :2].mean(0), [1 / 6, 1 / 6 + 1 / 2], 0.04)


@pytest.mark.slow
def test_unknown_inspections_and_many_failures_are_refused():
    overlapping = ssr.Sample.from_intervals([1.0, 2.0, 4.0], [3.0, 5.0, 6.0])
    with pytest.raises(ValueError, match="nonparametric"):
        ssr.bootstrap(
            KEY, ssr.fit(overlapping, ssr.Exponential(rate=1.0), ssr.Exponential), resamples=100, interval="percentile"
        )

    def run(failures):
        fit = ssr.fit(ssr.Sample(X, censored=np.arange(12) >= failures), Y, ssr.Exponential)
        return ssr.bootstrap(KEY, fit, resamples=4000, kind="nonparametric", interval="percentile")

    close(run(3).failed / 4000, 0.75**12, 0.25)
    with pytest.raises(ValueError, match="more than a tenth"):
        run(1)


@pytest.mark.slow
def test_under_jit_and_grad_in_a_batch_and_in_float32():
    def run(x, y=Y):
        return ssr.bootstrap(KEY, ssr.fit(x, y, ssr.Exponential), resamples=3000, interval="percentile")

    value, slope = jax.jit(jax.value_and_grad(lambda x: run(x).lower))(X)
    close(value, run(X).lower, 1e-12)
    close(slope, differences(lambda x: run(x).lower, X, 1e-3), 1e-7)
    batch = run(*single((np.stack([X, -X]), np.stack([Y, Y]))))
    assert batch.lower.dtype == np.float32 and batch.status.tolist() == [0, ssr.Status.OUTSIDE_SUPPORT]
    close(odds(batch)[:, 0], RATIO * stats.f(24, 24).ppf([0.025, 0.975]), 0.07)
