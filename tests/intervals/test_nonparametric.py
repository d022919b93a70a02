import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.support import close, single

RNG = np.random.default_rng(0)
X, Y = RNG.integers(2, 12, 7).astype(float), RNG.integers(0, 9, 6).astype(float)


@pytest.mark.parametrize("stresses", [1, 2])
def test_the_estimate_and_its_error_against_every_system_that_the_data_can_build(stresses):
    system = ssr.series(0, ssr.parallel(1, 2)).with_loading("common", stresses=stresses)
    picks = list(itertools.product(itertools.permutations(range(7), 3), itertools.combinations(range(6), stresses)))
    holds = np.array([min(X[i], max(X[j], X[k])) > Y[list(loads)].max() for (i, j, k), loads in picks])
    by_x, by_y = (
        [holds[[i in pick[side] for pick in picks]].mean() for i in range(n)] for side, n in enumerate((7, 6))
    )
    se = np.sqrt(9 * np.var(by_x, ddof=1) / 7 + stresses**2 * np.var(by_y, ddof=1) / 6)
    counted = [
        ssr.Sample(values, counts=counts) for values, counts in (np.unique(v, return_counts=True) for v in (X, Y))
    ]
    for data in ((X, Y), counted):
        found = ssr.nonparametric(*data, system)
        close([found.value, found.se], [holds.mean(), se], 1e-12)


@pytest.mark.slow
def test_one_part_is_mann_and_whitney_and_separate_stresses_follow_from_it():
    x, y = np.random.default_rng(1).normal([[1], [0]], 1, (2, 100_000))
    share = stats.mannwhitneyu(x, y).statistic / 1e10
    found = ssr.nonparametric(x, y, [ssr.series(1), ssr.series(3).with_loading("separate")])
    close(found.value, [share, share**3], 1e-11)
    close([found.lower[1], found.se[1]], [found.lower[0] ** 3, 3 * share**2 * found.se[0]], 1e-11)
    close(jax.jit(ssr.nonparametric)(*single((x, y))).lower, found.lower[0], 1e-4)


def test_samples_that_do_not_overlap_get_a_finite_sample_bound():
    high, low = np.arange(100.0, 130), np.arange(20.0)
    found = ssr.nonparametric(high, low)
    close([found.value, found.lower, found.upper], [1, 0.025 ** (1 / 20), 1], 1e-12)
    close(ssr.nonparametric(low, high).upper, 1 - 0.025 ** (1 / 20), 1e-12)
    high[0] = 18.5  # worse data must not give a better bound
    assert ssr.nonparametric(high, low).lower <= found.lower
    redundant = ssr.nonparametric(high, low, ssr.parallel(3))
    assert redundant.value == 1 and 0.7 < redundant.lower < found.lower


@pytest.mark.parametrize("rare", ["strength", "stress"])
@pytest.mark.slow
def test_the_bound_holds_against_rare_extremes(rare):
    rng, system = np.random.default_rng(0), ssr.s_out_of_k(2, 3)
    x, y = rng.uniform([[[2]], [[0]]], [[[3]], [[1]]], (2, 4000, 20))
    odd = rng.random((4000, 20)) < 0.12
    x, y, truth = (x - 9 * odd, y, stats.binom.sf(1, 3, 0.88)) if rare == "strength" else (x, y + 9 * odd, 0.88)
    assert np.mean(ssr.nonparametric(x, y, system, side="lower").lower > truth) < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X[:2], Y, ssr.series(3)), "takes 3"),
        ((X, []), "stress is empty"),
        (([1.0, np.nan], Y), "NaN"),
        ((ssr.Sample(X, censored=X > 5), Y), "censored"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ssr.nonparametric(*arguments)
