"""Design on limit states, against published optima and exact probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.support import close

KEY = jax.random.key(0)


def column(d):
    laws = {
        "P": ssr.Normal(loc=500.0, scale=100.0),
        "M": ssr.Normal(loc=2000.0, scale=400.0),
        "Y": ssr.LogNormal(mu=np.log(5 / 1.01**0.5), sigma=np.log(1.01) ** 0.5),
    }
    return ssr.LimitState(
        lambda v: 1 - 4 * v["M"] / (d[0] * d[1] ** 2 * v["Y"]) - (v["P"] / (d[0] * d[1] * v["Y"])) ** 2,
        laws,
        correlation={("P", "M"): 0.5},
    )


YOUN_CHOI = [
    lambda d, margin=margin: ssr.LimitState(margin, [ssr.Normal(loc=x, scale=0.3) for x in d])
    for margin in (
        lambda x: x[0] ** 2 * x[1] / 20 - 1,
        lambda x: (x[0] + x[1] - 5) ** 2 / 30 + (x[0] - x[1] - 12) ** 2 / 120 - 1,
        lambda x: 80 / (x[0] ** 2 + 8 * x[1] + 5) - 1,
    )
]


def test_the_short_column():
    options = {"failure_probability": stats.norm.sf(2.5), "bounds": ([5, 15], [15, 25]), "approximation": "form"}
    best = ssr.optimize_design(jnp.prod, column, jnp.array([5.0, 15.0]), **options)
    close([*best.parameters, best.cost], [8.6685, 25, 216.712], 1e-5)


@pytest.mark.slow
def test_youn_and_chois_three_constraints():
    options = {"failure_probability": stats.norm.sf(3), "bounds": (0, 10)}
    best = ssr.optimize_design(jnp.sum, YOUN_CHOI, jnp.array([5.0, 5.0]), approximation="form", **options)
    close([*best.parameters, best.cost], [3.43908, 3.28658, 6.72566], 3e-6)


@pytest.mark.slow
def test_a_sampled_design_comes_back_from_a_plateau():
    """At the median load, the design would ignore the rare one, and would then fail whenever that came."""

    def model(area):
        laws = [ssr.Normal(loc=10.0, scale=1.0), ssr.Discrete([1.0, 5.0], [0.99, 0.01])]
        return ssr.LimitState(lambda v: area * v[0] - v[1], laws)

    best = ssr.optimize_design(lambda area: area, model, 1.0, failure_probability=1e-6, bounds=(0.1, 10), key=KEY)
    close(0.01 * stats.norm.cdf(5 / best.parameters - 10), 1e-6, 0.03)


@pytest.mark.slow
def test_solving_by_sampling_where_form_is_wrong():
    def model(limit):
        return ssr.LimitState(lambda v: limit - v[0] ** 2 - v[1] ** 2, [ssr.Normal(loc=0.0, scale=1.0)] * 2)

    close(np.exp(-ssr.solve_design(model, 1.0, failure_probability=1e-5, key=KEY).parameters / 2), 1e-5, 0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "with key=jax.random.key"),
        ({"key": KEY, "approximation": "form"}, "but not both"),
        ({"approximation": "third"}, "approximation must be"),
    ],
)
def test_a_limit_state_needs_one_approach(options, message):
    with pytest.raises(ValueError, match=message):
        ssr.solve_design(lambda b: column((b, 25.0)), 10.0, failure_probability=1e-3, **options)
