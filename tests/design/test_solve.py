import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import ssrjax as ssr
from tests.support import close, differences

TARGETS = 10.0 ** -np.arange(2, 16)
UNIT = ssr.Exponential(rate=1.0)


def weibulls(scale):
    return ssr.Weibull(shape=1.5, scale=scale), ssr.Weibull(shape=3.0, scale=2000.0)


def normals(mean):
    return ssr.Normal(loc=mean, scale=3.0), ssr.Normal(loc=-20.0, scale=4.0)


def exponentials(mean):
    """1 - R = 1 / (1 + mean)."""
    return ssr.Exponential(rate=1 / mean), UNIT


def test_the_published_scale():
    design = ssr.solve_design(weibulls, 1000.0, failure_probability=0.1)
    close(design.parameters, 8192.159, 0, 5e-4)
    assert design.converged and design.cost is None and "8192.159" in str(design)


def test_far_targets_from_far_starts():
    def failure(scale):  # over the stress's cumulative hazard
        return integrate.quad(lambda h: -np.exp(-h) * np.expm1(-((2000 / scale) ** 1.5) * h**0.5), 0, 80, epsabs=0)[0]

    answers = 2000 * (special.gamma(1.5) / TARGETS) ** (2 / 3)
    design = ssr.solve_design(weibulls, np.outer([1e-2, 1e2, 1e-12, 1e12], answers), failure_probability=TARGETS)
    close(np.vectorize(failure)(design.parameters), np.tile(TARGETS, (4, 1)), 1e-8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_location_crosses_zero_from_where_r_rounds_to_0_or_1(dtype):
    starts, targets = np.array([[-3000], [0], [1e-3], [3000]], dtype), TARGETS.astype(dtype)
    found = jax.jit(lambda *x: ssr.solve_design(normals, x[0], failure_probability=x[1]).parameters)(starts, targets)
    assert found.dtype == dtype
    close(
        stats.norm.sf((np.asarray(found, float) + 20) / 5),
        np.tile(TARGETS, (4, 1)),
        1e-9 if dtype is np.float64 else 1e-4,
    )


def test_a_start_at_which_the_supports_do_not_meet():
    def model(low):
        return ssr.Uniform(low=low, high=low + 1), ssr.Uniform(low=10.0, high=11.0)

    for start in (0.1, 1000.0):
        close(ssr.solve_design(model, start, failure_probability=2e-6).parameters, 11 - 2e-3, 1e-12)


def test_a_parameter_of_the_stress_and_a_list_of_systems():
    found = ssr.solve_design(
        lambda mean: exponentials(mean)[::-1], 1.0, [None, ssr.series(4)], failure_probability=0.2
    ).parameters
    close(found, [0.25, 0.0625], 1e-10)


def test_the_model_may_close_over_a_batch():
    rates, targets = np.array([1.0, 2, 4]), np.array([[0.1], [0.01]])
    design = ssr.solve_design(
        lambda x: (exponentials(x)[0], ssr.Exponential(rate=rates)), 1, failure_probability=targets
    )
    close(design.parameters, (1 / targets - 1) / rates, 1e-10)


def test_gradients_in_the_target_and_in_what_the_model_closes_over():
    def scale(p):
        def model(x):
            return ssr.Weibull(shape=p[1], scale=x), ssr.Weibull(shape=p[1], scale=p[2])

        return ssr.solve_design(model, 1.0, failure_probability=p[0], shared="shape").parameters

    def exact(p):
        return p[2] * (1 / p[0] - 1) ** (1 / p[1])

    points = jnp.array([[1e-6, 4.0, 30.0], [0.3, 0.7, 2.0]])
    close(jax.jit(jax.vmap(jax.grad(scale)))(points), jax.vmap(jax.grad(exact))(points), 1e-9)


@pytest.mark.slow
def test_a_gradient_through_the_integral():
    def scale(p):
        def model(x):
            return ssr.Weibull(shape=p[0], scale=x), ssr.LogNormal(mu=5.0, sigma=p[1])

        return ssr.solve_design(model, 100.0, ssr.s_out_of_k(2, 3), failure_probability=p[2]).parameters

    point = np.array([8.0, 0.2, 1e-6])
    close(jax.grad(scale)(point), differences(scale, point, 1e-3), 1e-7)


@pytest.mark.parametrize(
    ("mean", "bounds", "best"),
    [
        (lambda x: x, (1, 49), 0.02),
        (lambda x: 1 / (1 / x + 1 / 99), None, 0.01),  # a floor
        (lambda x: 1 / (1 / x + x / 198**2), None, 0.01),  # an interior best
        (lambda x: 3 + 0 * x, None, 0.25),
    ],
)
def test_an_unreachable_target_states_the_best(mean, bounds, best):
    def solve(target):
        return ssr.solve_design(lambda x: exponentials(mean(x)), 2.0, failure_probability=target, bounds=bounds)

    with pytest.raises(ValueError, match=f"cannot be reached.* is {best},"):
        solve(1e-4)
    design = jax.jit(solve)(1e-4)
    assert design.status == ssr.Status.UNREACHABLE and np.isnan(design.parameters)
    close(design.failure_probability, best, 1e-9)


def test_bad_lanes_leave_the_others_alone():
    starts, targets = np.array([1, -1, np.nan, 1, 1]), np.array([0.1, 0.1, 0.1, 0, 1.5])
    design = ssr.solve_design(exponentials, starts, failure_probability=targets)
    close(design.parameters[0], 9, 1e-10)
    assert np.isnan(design.parameters[1:]).all() and (design.status[1:] == ssr.Status.INVALID_PARAMETER).all()


def test_a_jump_is_not_a_solution():
    def model(x):
        return ssr.Discrete(jnp.array([x]), [1.0]), ssr.Discrete([1.0, 2.0], [0.9, 0.1])

    with pytest.raises(ValueError, match=r"jumps past.* at 2\."):
        ssr.solve_design(model, 0.5, failure_probability=0.05)


def test_new_numbers_compile_nothing(compilations):
    def solve(rate, factor):
        def model(x):
            return ssr.Exponential(rate=factor / x), ssr.Exponential(rate=rate)

        return ssr.solve_design(model, 1.0, failure_probability=np.array([0.5, 0.2])).parameters

    one, three = jnp.asarray(1.0), jnp.asarray(3.0)
    solve(1.0, one)
    compilations.clear()
    close(solve(2.0, three), [1.5, 6], 1e-10)
    assert not compilations
    close(solve(2.0, 6.0), [3, 12], 1e-10)  # a Python number in the model's own arithmetic is part of its program


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"failure_probability": 0}, "between 0 and 1"),
        ({"start": np.inf}, "start must be finite"),
        ({"start": -1.0}, "At start"),
        ({"bounds": (2, 1)}, "low <= high"),
        ({"bounds": 3}, "a pair"),
        ({"level": 0.9}, "need fit="),
        ({"model": lambda x: UNIT}, "must return a pair"),
        ({"start": np.ones(2), "failure_probability": np.full(3, 0.1)}, r"start \(2,\), failure_probability \(3,\)"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        ssr.solve_design(**{"model": exponentials, "start": 1.0, "failure_probability": 0.1} | arguments)


def _stronger(factor, strength, stress):
    return ssr.Exponential(rate=strength.rate / factor), stress


@pytest.mark.parametrize(("method", "rtol"), [("logit", 1e-9), pytest.param(None, 1e-3, marks=pytest.mark.slow)])
def test_at_a_confidence_level(method, rtol):
    x, y = np.random.default_rng(0).exponential(size=(2, 3, 12))
    fit, targets = ssr.fit(x, y, ssr.Exponential), np.array([[1e-3], [1e-9]])
    design = ssr.solve_design(_stronger, 1.0, failure_probability=targets, fit=fit, level=0.9, method=method)
    margin = np.exp(stats.norm.ppf(0.9) / 6**0.5) if method else stats.f.ppf(0.9, 24, 24)  # the latter is exact
    close(design.parameters, (1 / targets - 1) * y.mean(1) / x.mean(1) * margin, rtol)
    assert design.method == (method or "rstar")


@pytest.mark.slow
def test_data_scaled_by_the_design_have_the_target_as_their_bound():
    x, y = ssr.datasets.carbon_fibre()
    system, family = ssr.s_out_of_k(3, 5), (ssr.Weibull, ssr.LogNormal)
    factor = ssr.solve_design(
        lambda factor, strength, stress: (ssr.Scaled(strength, factor), stress),
        100.0, system, failure_probability=1e-6, fit=ssr.fit(x, y, family), method="logit",
    ).parameters  # fmt: skip
    bound = ssr.estimate(ssr.fit(x * float(factor), y, family), system, method="logit", side="lower")
    close(bound.failure.upper, 1e-6, 1e-8)
