"""Redistributed loads, against Daniels' recursion in mpmath, enumeration, and the mechanics."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.structural.cases import REFERENCE, law
from tests.support import close, differences, single

WEIBULL, LOAD = ssr.Weibull(shape=5.0, scale=1.0), ssr.LogNormal(mu=-0.9, sigma=0.1)


def bundle(s, k, **options):
    return ssr.s_out_of_k(s, k).with_loading("redistributed", **options)


def holds(strengths, load, need, shares=None):
    shares, whole = np.array(shares or [1] * len(strengths)), np.ones(len(strengths), bool)
    for _ in strengths:
        whole &= np.array(strengths) > load * len(shares) * shares / max(shares[whole].sum(), 1e-9)
    return whole.sum() >= need


@pytest.mark.parametrize("case", REFERENCE["redistributed"])
def test_the_reference_cases(case):
    found = ssr.failure_probability(law(case["strength"]), law(case["stress"]), bundle(case["s"], case["k"]))
    close(found, case["failure_probability"], 1e-10)


@pytest.mark.parametrize("k", [5, 60])
def test_both_tails_at_any_depth(k):
    for load in (1e-40, 0.01, 0.3, 0.5, 0.7, 1.1):
        with mp.workdps(2000):
            cdf, fails = [-mp.expm1(-((k * mp.mpf(load) / (k - i)) ** 5)) for i in range(k)], [mp.mpf(1)]
            for n in range(1, k + 1):
                fails += [-sum(mp.binomial(n, r) * fails[n - r] * (-cdf[k - n]) ** r for r in range(1, n + 1))]
            exact = [mp.log(fails[k]), mp.log1p(-fails[k])]
        found = ssr.evaluate(WEIBULL, ssr.Discrete([load], [1.0]), bundle(1, k))
        close([found.log_failure_probability, found.log_reliability], exact, 1e-10, 1e-300)


@pytest.mark.parametrize(("need", "shares", "alike"), [(1, [2, 1, 1], False), (2, [1, 3, 2], True), (2, None, True)])
def test_against_every_outcome_of_discrete_parts(need, shares, alike):
    rng = np.random.default_rng(need)
    values, chances = rng.uniform(1, 4, (3, 4)), rng.dirichlet(np.ones(4), 3)
    values, chances = (x[[0, 0, 0] if alike else slice(None)] for x in (values, chances))
    exact = sum(
        0.5 * chances[range(3), picks].prod() * holds(values[range(3), picks], load, need, shares)
        for picks in itertools.product(range(4), repeat=3)
        for load in (1.1, 1.7)
    )
    laws, load = list(map(ssr.Discrete, values, chances)), ssr.Discrete([1.1, 1.7], [0.5, 0.5])
    assert 0.01 < exact < 0.99
    close(ssr.reliability(laws[0] if alike else laws, load, bundle(need, 3, shares=shares)), exact, 1e-12)


def test_simulating_unlike_parts():
    laws = [WEIBULL, ssr.Normal(loc=0.7, scale=0.1), ssr.LogNormal(mu=-0.4, sigma=0.2)]
    system = bundle(1, 3, shares=[2, 1, 1])
    found = ssr.simulate(jax.random.key(0), laws, LOAD, system, trials=200_000)
    assert abs(found.value - ssr.reliability(laws, LOAD, system)) < 3 * found.se


@pytest.mark.slow
def test_gradients_in_a_batch_and_in_float32():
    def log_failure(x):
        laws = ssr.Weibull(shape=x[0], scale=x[1]), ssr.LogNormal(mu=x[2], sigma=x[3])
        return ssr.log_failure_probability(*laws, bundle(2, 8))

    x = np.array([[5, 1, -1.2, 0.1], [12, 2, 0.2, 0.05]])
    found = jax.jit(jax.vmap(jax.grad(log_failure)))(single(x))
    assert found.dtype == np.float32
    close(found, [differences(log_failure, row) for row in x], 2e-3)


@pytest.mark.slow
def test_the_exact_interval_and_the_posterior():
    x, y = np.random.default_rng(0).exponential([[9], [1]], (2, 12))
    fit, system = ssr.fit(x, y, ssr.Exponential), bundle(2, 3)
    delta = x.mean() / y.mean() * stats.f(24, 24).ppf([0.025, 0.975])
    exact = delta / (delta + 3)  # no part breaks
    exact += 3 * (delta / (delta + 3) - delta / (delta + 4))  # or one does, and two carry 1.5 times the load
    for found in (ssr.estimate(fit, system), ssr.posterior(fit, system).interval(kind="equal-tailed")):
        close([found.lower, found.upper], exact, 1e-7)
    assert ssr.estimate(fit, system).method == "exact"


def test_nonparametric_counts_every_bundle():
    rng = np.random.default_rng(1)
    x, y, sets = rng.uniform(1, 4, 8), rng.uniform(0.5, 2, 5), list(itertools.combinations(range(8), 3))
    table = np.array([[holds(x[list(chosen)], load, 1) for load in y] for chosen in sets])
    by_x = [table[[i in chosen for chosen in sets]].mean() for i in range(8)]
    found = ssr.nonparametric(x, y, bundle(1, 3))
    close(found.value, table.mean(), 1e-12)
    close(found.se**2, 9 * np.var(by_x, ddof=1) / 8 + table.mean(0).var(ddof=1) / 5, 1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssr.bridge().with_loading("redistributed"), "LimitState"),
        (lambda: bundle(1, 1001), "limit of 1,000"),
        (lambda: ssr.reliability([WEIBULL] * 11, LOAD, bundle(1, 11)), "limit of 10"),
        (lambda: bundle(1, 2, shares=[1, 0]), "must be positive"),
        (lambda: bundle(1, 2, shares=[1]), "for each of"),
        (lambda: ssr.parallel(2).with_loading("common", shares=[1, 2]), "shares is for"),
        (lambda: ssr.reliability(ssr.Clayton(WEIBULL, theta=1.0, size=2), LOAD, bundle(1, 2)), "independent"),
        (lambda: ssr.importance(WEIBULL, LOAD, bundle(1, 2)), "not for a redistributed"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
