import math

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ssrjax as ssr
from tests.support import close

SYSTEMS = [ssr.parallel(k) for k in (1, 3, 5, 6)]
KEY = jax.random.key(0)


def model(mean, k):
    return ssr.Exponential(rate=1 / mean), ssr.Exponential(rate=1.0)


def failure(mean, k):
    return math.prod(j / (j + mean) for j in range(1, k + 1))


def redundancy(target, price=10.0, **options):
    return ssr.optimize_redundancy(
        lambda x, k: k * (price + x), model, 1.0, SYSTEMS, failure_probability=target, **options
    )


def test_the_cheapest_k_and_strength():
    means = np.array([optimize.brentq(lambda x, k=k: math.log(failure(x, k) / 1e-4), 0, 1e5) for k in (1, 3, 5, 6)])
    design = redundancy(1e-4)
    close(design.candidates.parameters, means, 1e-10)
    close([design.k, design.index, design.parameters, design.cost], [5, 2, means[2], 5 * (10 + means[2])], 1e-10)
    assert design.system == SYSTEMS[2] and "cheapest" in str(design).splitlines()[3]


def test_parts_of_a_given_strength():
    design = redundancy(1e-3, bounds=(20, 20))
    close([design.k, design.parameters, design.failure_probability], [3, 20, failure(20, 3)], 1e-12)
    with pytest.raises(ValueError, match=rf"best attainable.* {failure(20, 6):.7g}, at 20.*parallel\(6\)"):
        redundancy(1e-9, bounds=(20, 20))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_redundancy_under_transformations(dtype):
    def run(target, price):
        design = redundancy(target, price, bounds=(1, 1e3))
        return design.cost, design

    (_, design), (by_target, by_price) = jax.jit(jax.vmap(jax.value_and_grad(run, (0, 1), has_aux=True), (0, None)))(
        np.array([0.1, 1e-4, 1e-30], dtype), dtype(10)
    )
    assert design.k.tolist() == [1, 5, 0] and design.cost.dtype == dtype and np.isnan(design.cost[2])
    close(by_price[:2], [1, 5], 1e-6)
    close(by_target[0], -100, 1e-4)


def exact_power(n, m, ratio, level=0.95):
    """The estimated odds over the true ones are F(2m, 2n), and `ratio` is the target's odds over the true ones."""
    law = stats.f(2 * m if m else 1e9, 2 * n)
    return law.cdf(ratio * law.ppf(1 - level))


@pytest.mark.parametrize("m", [None, pytest.param(0, marks=pytest.mark.slow), pytest.param(40, marks=pytest.mark.slow)])
def test_the_size_of_a_test_matches_the_f_law(m):
    laws = ssr.Exponential(rate=1e-6), ssr.Exponential(rate=1.0)
    plan = ssr.plan_test(KEY, *laws, failure_probability=2e-6, m=m, replications=10_000)
    n = int(plan.n)
    powers = [exact_power(size, size if m is None else m, 2) for size in (n - 1, n)]
    assert powers[0] - 3 * plan.se < 0.8 <= plan.power and abs(plan.power - powers[1]) < 3 * plan.se
    with pytest.raises(ValueError, match=r"limit of 64 specimens .* only 0\.[1-4]"):
        ssr.plan_test(KEY, *laws, failure_probability=1.1e-6, m=m, replications=10_000, limit=64)


def test_no_test_can_show_what_is_not_true():
    with pytest.raises(ValueError, match=r"best attainable is the true failure probability, 0\.25"):
        ssr.plan_test(KEY, *model(3.0, 1), failure_probability=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_plans_in_a_batch_and_under_jit(dtype):
    def run(targets):
        laws = (ssr.Weibull(shape=dtype(2), scale=dtype(scale)) for scale in (10, 1))
        options = {"shared": "shape", "method": "logit", "replications": 400, "limit": 100}
        return ssr.plan_test(KEY, *laws, failure_probability=targets, **options)

    targets = np.array([0.1, 0.04, 0.011, 1e-3], dtype)
    eager, traced = run(targets), jax.jit(jax.vmap(run))(targets)
    assert eager.n.tolist() == traced.n.tolist() and 2 < eager.n[0] < eager.n[1]
    assert eager.status.tolist() == [0, 0, ssr.Status.TOO_MANY, ssr.Status.UNREACHABLE]
