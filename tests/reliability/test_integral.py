import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from tests.support import close, differences, reference, single


def build(spec):
    return getattr(ssr, spec["family"])(**{key: value for key, value in spec.items() if key != "family"})


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_reference_probabilities(precision):
    for case in reference("probabilities")["cases"]:
        laws, expected = (
            (build(case["strength"]), build(case["stress"])),
            [case["log_failure"], case["log_reliability"]],
        )
        result = ssr.evaluate(*(laws if precision == "float64" else single(laws)), ssr.s_out_of_k(case["s"], case["k"]))
        found = [result.log_failure_probability, result.log_reliability]
        assert result.converged and result.reliability.dtype == precision, case
        if precision == "float64":
            close(found, expected, 0, 1e-11)
        else:
            close(min(found), min(expected), 1e-4, 1e-4)


def test_loading_changes_the_answer_by_five_orders():
    laws, system = (ssr.Weibull(shape=10, scale=1000), stats.lognorm(0.3, scale=300)), ssr.s_out_of_k(3, 5)
    close(ssr.failure_probability(*laws, [system, system.with_loading("separate")]), [8.1e-5, 9.1e-10], 0.006)


def test_normal_pairs_at_any_ratio_of_widths_and_depth_with_their_gradients():
    rng = np.random.default_rng(0)
    width, index = 10 ** rng.uniform(-9, 9, 600), rng.uniform(-1, 1, 600) * rng.choice([6, 37, 300], 600)
    loc = index * np.hypot(1, width)

    def evaluate(loc):  # Scaled hides the closed form
        return ssr.evaluate(ssr.Scaled(ssr.Normal(loc=loc, scale=width), 1.0), ssr.Normal(loc=0.0, scale=1.0))

    result = evaluate(loc)
    close(
        np.minimum(result.log_failure_probability, result.log_reliability),
        stats.norm.logsf(np.abs(index)),
        1e-12,
        1e-10,
    )
    close(result.reliability_index, index, 1e-10, 1e-10)
    close(jax.grad(lambda loc: evaluate(loc).reliability_index.sum())(loc), 1 / np.hypot(1, width), 1e-5)
    close(ssr.reliability_index(ssr.Normal(loc=loc, scale=width), ssr.Normal(loc=0.0, scale=1.0)), index, 1e-12, 1e-14)


def test_a_moving_edge_of_the_stress_carries_its_derivatives():
    def reliability(high):
        return ssr.reliability(ssr.Exponential(rate=1.0), ssr.Uniform(low=0.0, high=high))

    close(jax.jit(jax.jacfwd(jax.value_and_grad(reliability)))(1.0), [2 / np.e - 1, 2 - 5 / np.e], 1e-10)


MOVING = {
    "edges within the stress": lambda p: (ssr.Uniform(low=p[0], high=p[1]), ssr.Logistic(loc=p[2], scale=1.0)),
    "a singular edge": lambda p: (
        ssr.Shifted(ssr.Weibull(shape=p[0] / 2, scale=p[1]), p[2]),
        ssr.Gumbel(loc=2.0, scale=1.0),
    ),
    "kinks": lambda p: (ssr.Laplace(loc=p[1], scale=p[0]), ssr.Laplace(loc=p[2], scale=1.0)),
    "atoms": lambda p: (ssr.Discrete(p[:2], [0.4, 0.6]), ssr.Logistic(loc=p[2], scale=1.0)),
    "a gamma's shape": lambda p: (ssr.Gamma(shape=p[1], scale=p[0]), ssr.Exponential(rate=p[2])),
}


@pytest.mark.parametrize("name", MOVING)
@pytest.mark.slow
def test_two_derivatives_agree_with_finite_differences(name):
    def value(p):
        return ssr.log_failure_probability(*MOVING[name](p), ssr.s_out_of_k(2, 3))

    point = np.array([0.8, 3.0, 1.5])
    run = jax.jit(lambda p, direction: jax.jvp(jax.value_and_grad(value), (p,), (direction,)))
    close(run(point, point)[0][1], differences(lambda p: run(p, point)[0][0], point, 1e-3), 1e-7, 1e-9)
    hessian = np.stack([run(point, direction)[1][1] for direction in np.eye(3)], 1)
    close(hessian, differences(lambda p: run(p, point)[0][1], point, 1e-3), 1e-6, 1e-7)


@pytest.mark.slow
def test_a_gap_in_the_stress_moves_with_its_weights():
    def value(w):
        gapped = ssr.Mixture([ssr.Uniform(low=0.0, high=1.0), ssr.Uniform(low=3.0, high=4.0)], [w, 1 - w])
        return ssr.reliability(ssr.Uniform(low=1.5, high=2.5), gapped, ssr.series(1).with_loading("common", stresses=2))

    close(jax.jit(lambda w: jax.jvp(value, (w,), (1.0,)))(0.3), [0.09, 0.6], 1e-9)


@pytest.mark.slow
def test_mixtures_truncation_and_order_statistics_as_either_side():
    unit, normal = ssr.Exponential(rate=1.0), ssr.Normal(loc=0.0, scale=1.0)
    rare = ssr.Mixture([normal, ssr.Normal(loc=30.0, scale=1.0)], [1 - 1e-12, 1e-12])
    close(ssr.failure_probability(ssr.Normal(loc=10.0, scale=1.0), rare), stats.norm.sf(10 / 2**0.5) + 1e-12, 1e-10)
    close(ssr.reliability(rare, ssr.Normal(loc=10.0, scale=1.0)), stats.norm.sf(10 / 2**0.5) + 1e-12, 1e-10)
    close(ssr.failure_probability(ssr.Truncated(unit, 20.0), unit), np.exp(-20) / 2, 1e-10)
    close(ssr.reliability(unit, ssr.OrderStatistic(unit, 4, rank=2)), 3 / 5, 1e-10)
    close(ssr.reliability(ssr.OrderStatistic([unit] * 4, rank=2), unit), 2 / 5, 1e-10)


def test_a_tie_fails_and_lattices_are_summed():
    fixed, p = ssr.Discrete([2.0], [1.0]), 1e-3
    assert ssr.reliability(fixed, fixed) == 0
    close(ssr.reliability(ssr.Geometric(p=p), ssr.Geometric(p=p)), (1 - p) / (2 - p), 1e-12)
    close(
        ssr.reliability(ssr.Geometric(p=p), ssr.Exponential(rate=0.01)),
        -np.expm1(-0.01) / (1 - (1 - p) * np.exp(-0.01)),
        1e-12,
    )
    close(
        jax.grad(lambda p: ssr.reliability(ssr.Exponential(rate=1.0), ssr.Geometric(p=p)))(0.5),
        (np.e - 1) / (np.e - 0.5) ** 2,
        1e-12,
    )
    values, chances = np.arange(1.0, 201), np.full(200, 0.005)
    close(
        ssr.reliability(ssr.Weibull(shape=2.0, scale=90.0), ssr.Discrete(values, chances)),
        np.exp(-((values / 90) ** 2)).mean(),
        1e-12,
    )
    close(
        ssr.reliability(ssr.Discrete(values, chances), ssr.Normal(loc=50.0, scale=30.0)),
        stats.norm.cdf(values, 50, 30).mean(),
        1e-11,
    )


def test_supports_that_do_not_overlap_give_exact_answers():
    low, high = ssr.Uniform(low=0.0, high=10.0), ssr.Uniform(low=10.0, high=20.0)
    assert ssr.log_failure_probability(high, low) == ssr.log_reliability(low, high) == -np.inf
    assert ssr.reliability(ssr.Discrete([10.0], [1.0]), low) == 1
    assert jax.grad(lambda edge: ssr.reliability(ssr.Uniform(low=edge, high=20.0), low))(11.0) == 0


def test_the_log_holds_very_far_in_the_tail():
    found = ssr.log_failure_probability(ssr.Pareto(shape=2.0, scale=100.0), ssr.Weibull(shape=8.0, scale=1.0))
    close(found, -1e16, 1e-12)


@pytest.mark.parametrize(
    "laws",
    [
        (ssr.Kumaraswamy(a=2.0, b=0.05), ssr.Kumaraswamy(a=3.0, b=0.03)),  # much lies within a rounding of 1
        (ssr.Weibull(shape=0.004, scale=1.0), ssr.Weibull(shape=0.005, scale=1.0)),  # and here beyond the floats
        (ssr.Logistic(loc=1.0, scale=1e-15), ssr.Normal(loc=1.0, scale=1e-15)),
        (ssr.Geometric(p=1e-7), ssr.Geometric(p=1e-7)),
    ],
    ids=str,
)
def test_what_floats_cannot_resolve_is_flagged_or_refused(laws):
    result = ssr.evaluate(*laws)
    assert result.status == ssr.Status.INACCURATE and result.error > 1e-9 and np.isnan(result.reliability)
    with pytest.raises(ValueError, match="missed its tolerance"):
        ssr.reliability(*laws)


def test_a_batch_agrees_with_mpmath_and_a_bad_lane_stays_alone(compilations):
    def run(shape):
        return ssr.evaluate(ssr.Weibull(shape=shape, scale=4.0), ssr.LogNormal(mu=0.0, sigma=0.3))

    shapes = np.linspace(2, 20, 1000)
    good = run(shapes)
    for i in (0, 999):
        expected = mp.quad(
            lambda z, i=i: mp.npdf(z) * -mp.expm1(-((mp.exp(0.3 * z) / 4) ** shapes[i])), np.arange(-10, 15)
        )
        close(good.failure_probability[i], expected, 1e-10)
    compilations.clear()
    spoilt = run(np.where(np.arange(1000) == 5, np.nan, shapes))
    assert not compilations
    assert spoilt.status[5] == ssr.Status.INVALID_PARAMETER and jnp.isnan(spoilt.reliability[5])
    np.testing.assert_array_equal(np.delete(spoilt.reliability, 5), np.delete(good.reliability, 5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda law: ([law] * 2, law, ssr.series(3)), "lists 2 distributions"),
        (lambda law: ({"a": law, "c": law}, law, ssr.series("a", "b")), r"lacks \['b'\] and has unknown \['c'\]"),
        (lambda law: (law, [law] * 2, ssr.series(2)), "separate"),
        (lambda law: (law, 3.0), "Discrete"),
        (lambda law: (law, law, "3-of-5"), "parse_system"),
    ],
)
def test_a_model_that_does_not_match_its_system(arguments, message):
    with pytest.raises(ValueError, match=message):
        ssr.reliability(*arguments(ssr.Exponential(rate=1.0)))
