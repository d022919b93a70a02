import jax
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.support import close, differences, enumerate_reliability
from tests.systems.random_systems import connected, grid, random_system

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(200)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
STRESS = ssr.Normal(loc=0.0, scale=1.0)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_unlike_components_and_their_importance_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    system, works = random_system(rng, 10)
    names, locs = system.components, rng.uniform(0, 3, len(system.components))
    kinds = [(ssr.Logistic, stats.logistic), (ssr.Normal, stats.norm)]
    laws = {name: kinds[i % 2][0](loc=locs[i], scale=1.0) for i, name in enumerate(names)}
    given_stress = [kinds[i % 2][1].sf(NODES, loc) for i, loc in enumerate(locs)]

    def h(chances):
        return enumerate_reliability(
            lambda state: works({n for n, up in zip(names, state, strict=True) if up}), chances
        )

    def gap(chances, i):
        return h([*chances[:i], 1.0, *chances[i + 1 :]]) - h([*chances[:i], 0.0, *chances[i + 1 :]]) + 0 * chances[i]

    for loading, chances, mean in (
        ("common", given_stress, lambda x: x @ WEIGHTS),
        ("separate", [p @ WEIGHTS for p in given_stress], lambda x: x),
    ):
        loaded, failure = system.with_loading(loading), 1 - mean(h(chances))
        close(ssr.failure_probability(laws, STRESS, loaded), failure, 1e-9)
        if seed < 2:
            found = ssr.importance(laws, STRESS, loaded)
            close(found.birnbaum, [mean(gap(chances, i)) for i in range(len(names))], 1e-8, 1e-14)
            close(
                found.criticality,
                [mean(gap(chances, i) * (1 - p)) / failure for i, p in enumerate(chances)],
                1e-8,
                1e-13,
            )


def test_importance_of_like_parts_far_in_the_tail():
    delta = 1e7
    found = ssr.importance(ssr.Exponential(rate=1.0), ssr.Exponential(rate=delta), ssr.parallel(3))
    close(found.birnbaum, [2 / (1 + delta) / (2 + delta)] * 3, 1e-9)
    close(found.criticality, 1, 1e-9)


@pytest.mark.slow
def test_unlike_stresses_and_the_gradient_through_a_diagram():
    system = ssr.series("a", ssr.parallel("b", "c")).with_loading("separate")
    stresses = {"a": ssr.Exponential(rate=3.0), "b": ssr.Uniform(low=0.0, high=1.0), "c": ssr.Exponential(rate=1.0)}

    def by_hand(rates):
        return 3 / (3 + rates[0]) * (1 - (1 + np.expm1(-rates[1]) / rates[1]) * rates[2] / (1 + rates[2]))

    def ours(rates):
        return ssr.reliability([ssr.Exponential(rate=rate) for rate in rates], stresses, system)

    rates = np.array([1.0, 2.0, 0.5])
    value, gradient = jax.jit(jax.value_and_grad(ours))(rates)
    close(value, by_hand(rates), 1e-12)
    close(gradient, differences(by_hand, rates), 1e-8)


def test_5000_of_10000_like_parts():
    strength, stress = ssr.Exponential(rate=1.0), ssr.Exponential(rate=20.0)
    j = np.arange(5000, 10_001)
    close(
        ssr.log_failure_probability(ssr.Scaled(strength, 1.0), stress, ssr.s_out_of_k(5000, 10_000)),
        -np.log1p(20 / j).sum(),
        0,
        1e-9,
    )
    separate = ssr.s_out_of_k(5000, 10_000).with_loading("separate")
    found = ssr.log_failure_probability(ssr.Scaled(strength, 1.0), ssr.Exponential(rate=1.2), separate)
    close(found, stats.binom.logcdf(4999, 10_000, 1.2 / 2.2), 0, 1e-9)


def test_150_of_200_unlike_parts():
    locs, y = np.linspace(3, 6, 200), np.linspace(-2, 12, 1401)
    counts = np.zeros((201, len(y)))
    counts[0] = 1
    for loc in locs:
        counts = counts * stats.logistic.sf(y, loc, 0.5) + np.roll(counts, 1, 0) * stats.logistic.cdf(y, loc, 0.5)
    found = ssr.failure_probability(
        [ssr.Logistic(loc=loc, scale=0.5) for loc in locs], STRESS, ssr.s_out_of_k(150, 200)
    )
    close(found, np.trapezoid(counts[51:].sum(0) * stats.norm.pdf(y), y), 1e-9)


def test_consecutive_3_of_500():
    y = np.linspace(-9, 12, 2101)
    p, runs = stats.norm.sf(y, 5), np.eye(3)[0][:, None] * np.ones_like(y)
    for _ in range(500):
        runs = np.stack([runs.sum(0) * p, runs[0] * (1 - p), runs[1] * (1 - p)])
    strength, system = ssr.Normal(loc=5.0, scale=1.0), ssr.consecutive(3, 500, kind="F")
    for laws in (strength, [strength] * 500):
        close(
            ssr.failure_probability(laws, STRESS, system), np.trapezoid((1 - runs.sum(0)) * stats.norm.pdf(y), y), 1e-9
        )


def test_a_5_by_5_grid_agrees_with_simulation():
    edges, rng = grid(5), np.random.default_rng(0)
    system, locs = ssr.from_network(edges, (0, 0), (4, 4)), rng.uniform(0, 1, 40)
    holding = rng.normal(locs, 1, (3000, 40)) > rng.normal(size=(3000, 1))
    share = np.mean(
        [connected([edge for edge, up in zip(edges, row, strict=True) if up], (0, 0), (4, 4)) for row in holding]
    )
    close(ssr.reliability([ssr.Normal(loc=loc, scale=1.0) for loc in locs], STRESS, system), share, 0, 0.03)
    alike = ssr.Normal(loc=3.0, scale=1.0)
    close(ssr.failure_probability(alike, STRESS, system), ssr.failure_probability([alike] * 40, STRESS, system), 1e-10)
