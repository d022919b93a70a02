"""Spacings and distances in place of the likelihood, and discrete data."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ssrjax as ssr
from tests.support import close, differences, reference, single

X = np.sort(np.random.default_rng(3).weibull(2.5, 14) * 40)
RANKS = np.arange(1, 15)
LOSSES = {
    "spacings": lambda u: -np.log(np.diff(u, prepend=0, append=1)).sum(),
    "least-squares": lambda u: ((u - RANKS / 15) ** 2).sum(),
    "weighted-least-squares": lambda u: ((u - RANKS / 15) ** 2 / (RANKS * (15 - RANKS))).sum(),
    "cramer-von-mises": lambda u: ((u - (RANKS - 0.5) / 14) ** 2).sum(),
    "anderson-darling": lambda u: -((2 * RANKS - 1) * (np.log(u) + np.log1p(-u[::-1]))).sum(),
}


def least(loss, start):
    return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-15}).x


@pytest.mark.parametrize("criterion", LOSSES)
def test_the_textbook_forms(criterion):
    fit = ssr.fit_sample(X[::-1], ssr.Weibull, criterion=criterion)
    wanted = least(lambda p: LOSSES[criterion](stats.weibull_min.cdf(X, p[0], 0, p[1])), [2.5, 40])
    close(list(fit.parameters.values()), wanted, 1e-6)
    close(fit.loglik, stats.weibull_min.logpdf(X, wanted[0], 0, wanted[1]).sum(), 1e-7)


@pytest.mark.parametrize("counts", [None, RANKS % 2 + 1])
def test_constant_data_under_jit(counts):
    sample = ssr.Sample(X, counts=counts)
    found = jax.jit(lambda: ssr.fit_sample(sample, ssr.Weibull, criterion="least-squares").distribution)()
    x = np.repeat(X, 1 if counts is None else counts)
    shares = np.arange(1, len(x) + 1) / (len(x) + 1)
    wanted = least(lambda p: ((stats.weibull_min.cdf(x, p[0], 0, p[1]) - shares) ** 2).sum(), [2.5, 40])
    close([found.shape, found.scale], wanted, 1e-6)


def test_spacings_with_removals_ties_and_edges():
    x, removed = np.array([1.0, 2.0, 2.0, 3.5, 6.0]), np.array([2, 0, 1, 0, 3])

    def loss(p):
        law = stats.weibull_min(p[0], 0, p[1])
        return (
            -np.log(np.diff(law.cdf(np.unique(x)), prepend=0, append=1)).sum() - law.logpdf(2) - removed @ law.logsf(x)
        )

    fit = ssr.fit_sample(ssr.Sample.progressive(x, removed), ssr.Weibull, criterion="spacings")
    close(list(fit.parameters.values()), least(loss, [1, 5]), 1e-6)
    law, gap = ssr.fit_sample(X, ssr.Uniform, criterion="spacings").distribution, np.ptp(X) / 13
    close([law.low, law.high], [X[0] - gap, X[-1] + gap], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["weighted-least-squares", "anderson-darling"])
def test_censored_estimates_are_consistent_and_know_their_errors(criterion):
    lives, limits = np.random.default_rng(0).weibull(2, (2, 600, 200)) * [[[1]], [[1.5]]]
    fit = ssr.fit_sample(
        ssr.Sample(np.minimum(lives, limits), censored=lives > limits), ssr.Weibull, criterion=criterion
    )
    for name, truth in (("shape", 2), ("scale", 1)):
        close(fit.parameters[name].mean(), truth, 0.015)
        close(fit.standard_errors[name].mean(), fit.parameters[name].std(), 0.1)


@pytest.mark.slow
def test_transformations_and_intervals():
    def shape(x):
        return ssr.fit_sample(x, ssr.Weibull, criterion="cramer-von-mises").distribution.shape

    close(jax.jit(jax.grad(shape))(X), differences(shape, X), 1e-6)
    close(shape(single(X)), shape(X), 1e-4)
    fit = ssr.fit(X, X / 2, ssr.Exponential, criterion="spacings")
    found = ssr.estimate(fit)
    close(found.value, 2 / 3, 1e-9)
    assert found.method == "logit"
    with pytest.raises(ValueError, match="not spacings"):
        ssr.estimate(fit, method="rstar")
    with pytest.raises(ValueError, match="right-censored values"):
        ssr.fit_sample(ssr.Sample.records(X), ssr.Weibull, criterion="spacings")


@pytest.mark.parametrize("case", reference("inference")["discrete"])
def test_geometric_data(case):
    fit = ssr.fit(case["strength"], case["stress"], ssr.Geometric)
    close([fit.parameters[name] for name in case["parameters"]], list(case["parameters"].values()), 1e-10)
    close(ssr.reliability(fit.strength, fit.stress), case["reliability"], 1e-9)


def test_bernoulli_data():
    fit = ssr.fit(ssr.Sample([1, 0], counts=[80, 20]), [0, 0, 1, 0] * 10, ssr.Bernoulli)
    close(
        [fit.strength.p, fit.standard_errors["strength.p"], ssr.reliability(fit.strength, fit.stress)],
        [0.8, 0.04, 0.6],
        1e-9,
    )
    found = ssr.estimate(fit, lambda strength, _: strength.p)

    def mid_p(level):
        return optimize.brentq(
            lambda p: stats.binom.cdf(79, 100, p) + stats.binom.pmf(80, 100, p) / 2 - level, 0.1, 0.99
        )

    close([found.lower, found.upper], [mid_p(0.975), mid_p(0.025)], 1e-3)
    close(fit.strength.sample(jax.random.key(0), 10_000).mean(), 0.8, 0.02)
    with pytest.raises(ValueError, match=r"cannot take \(0.5 at index 1\)"):
        ssr.fit_sample([1, 0.5, 0], ssr.Bernoulli)
    with pytest.raises(ValueError, match="p is 0 or 1"):
        ssr.fit_sample([1, 1, 1], ssr.Bernoulli)
