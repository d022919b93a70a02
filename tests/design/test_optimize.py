import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import ssrjax as ssr
from tests.support import close

PAIR = ssr.series(2).with_loading("separate")
NAMES = "abcd"
NESTED = [
    ssr.parse_system(text).with_loading("separate") for text in ("series(a, b, c, d)", "series(a, parallel(b, c))")
]


def two(means):
    return [ssr.Exponential(rate=1 / mean) for mean in means], ssr.Exponential(rate=1.0)


def cheapest(target=0.01, weight=4.0, start=(1.0, 1.0), **options):
    return ssr.optimize_design(
        lambda x: x[0] + weight * x[1], two, jnp.asarray(start), PAIR, failure_probability=target, **options
    )


def exact(target=0.01, weight=4.0):
    """By a Lagrange multiplier, from R = x0 x1 / ((1 + x0)(1 + x1))."""
    r = 1 - target
    x0 = (r + jnp.sqrt(r * weight)) / target
    return jnp.stack([x0, (r + jnp.sqrt(r / weight)) / target])


def slsqp(cost, slack, start, **options):
    constraints = {"type": "ineq", "fun": slack}
    return optimize.minimize(
        cost, start, method="SLSQP", constraints=constraints, options={"ftol": 1e-13, "maxiter": 999}, **options
    )


@pytest.mark.parametrize("start", [(1.0, 1.0), (1e5, 1e-2), (1e-3, 1e6)])
def test_two_parts_from_any_start(start):
    design = cheapest(start=start)
    close(design.parameters, exact(), 1e-5)
    close(design.cost, exact() @ np.array([1, 4]), 2e-7)
    assert 0.01 * (1 - 2e-7) <= design.failure_probability <= 0.01 and design.converged


def test_bounds_that_bind():
    design = cheapest(bounds=(0, [250, 1e3]))
    assert design.parameters[0] == 250
    close(design.parameters[1], 1 / (250 / 251 / 0.99 - 1), 1e-6)
    close(cheapest(bounds=([250, 0], [250, np.inf])).parameters, design.parameters, 1e-6)
    slack = cheapest(bounds=(1e3, None))
    close([slack.cost, slack.failure_probability], [5e3, 1 - (1000 / 1001) ** 2], 1e-9)


def test_an_unreachable_target_states_the_best():
    with pytest.raises(ValueError, match=r"cannot be reached.* 0\.0396, at \[49, 49\]"):
        cheapest(bounds=(0, 49))


def test_a_curve_is_one_call():
    targets = np.array([0.3, 1e-2, 1e-5, 1e-9, np.nan])
    design = jax.jit(jax.vmap(lambda target: cheapest(target, bounds=(0, 1e7 - 1))))(targets)
    close(design.parameters[:3], exact(targets[:3]).T, 1e-5)
    assert design.status.tolist() == [0, 0, 0, ssr.Status.UNREACHABLE, ssr.Status.INVALID_PARAMETER]
    assert np.isnan(design.cost[3:]).all() and np.isnan(design.parameters[3:]).all()
    close(design.failure_probability[3], 2e-7 - 1e-14, 1e-8)


@pytest.mark.slow
def test_gradients():
    def results(p):
        free, held = cheapest(p[0], p[1], bounds=(0, jnp.stack([p[2], jnp.inf]))).parameters
        return jnp.stack([free, held])

    def bound_binds(p):
        return jnp.stack([p[2], 1 / (p[2] / (1 + p[2]) / (1 - p[0]) - 1)])

    slopes = jax.jit(jax.jacrev(results))
    for point, truth in (([0.01, 4.0, 1e3], lambda p: exact(p[0], p[1])), ([0.01, 4.0, 250.0], bound_binds)):
        close(slopes(jnp.array(point)), jax.jacrev(truth)(jnp.array(point)), 1e-4, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_a_users_optimizer(optimizer):
    close(cheapest(optimizer=optimizer).parameters, exact(), 1e-5)


@pytest.mark.slow
def test_feasible_alone_is_not_converged():
    with pytest.raises(ValueError, match="both feasible and stationary"):
        cheapest(start=(1e3, 1e3), optimizer=optax.sgd(0.0))


def test_a_cost_that_falls_without_end_has_no_optimum():
    with pytest.raises(ValueError, match="both feasible and stationary"):
        cheapest(weight=-1.0)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 2e-7), (np.float32, 3e-3)])
def test_random_problems_with_two_targets_in_any_units(dtype, rtol):
    rng, count = np.random.default_rng(0), 24
    spread, weight, unit = (10 ** rng.uniform(*ends, (count, 4)) for ends in ((-1.7, -0.5), (-1, 1), (-8, 8)))
    start, targets = 10 ** rng.uniform(-2, 2, (count, 4)), 10 ** rng.uniform(-8, -2, (count, 2))
    low = rng.choice([0, 1e-3, 1.5], (count, 4))

    def run(spread, weight, unit, start, low, targets):
        def model(x):
            laws = {name: ssr.LogNormal(mu=jnp.log(x[name] / unit[i]), sigma=spread[i]) for i, name in enumerate(NAMES)}
            return laws, ssr.LogNormal(mu=0.0, sigma=spread.min())

        def cost(x):
            return unit[0] * sum(weight[i] * x[name] / unit[i] for i, name in enumerate(NAMES))

        start, low = (dict(zip(NAMES, x * unit, strict=True)) for x in (start, low))
        return ssr.optimize_design(cost, model, start, NESTED, failure_probability=targets, bounds=(low, None))

    design = jax.jit(jax.vmap(run))(*(x.astype(dtype) for x in (spread, weight, unit, start, low, targets)))
    assert design.converged.all() and design.cost.dtype == dtype
    for i in range(count):

        def slack(u, i=i):
            q = special.ndtr(-u / np.hypot(spread[i], spread[i].min()))
            return np.log(targets[i] / [-np.expm1(np.log1p(-q).sum()), q[0] + (1 - q[0]) * q[1] * q[2]])

        found = np.log([design.parameters[name][i] for name in NAMES] / unit[i])
        bounds = [(np.log(max(x, 1)), 9) for x in low[i]]  # below 1, a part fails half the time
        best = slsqp(
            lambda u, i=i: weight[i] @ np.exp(u) / weight[i].sum(), slack, np.maximum(found, 0) + 0.02, bounds=bounds
        )
        close(design.cost[i] / unit[i, 0], best.fun * weight[i].sum(), rtol)
        assert slack(found).min() > -rtol


@pytest.mark.slow
def test_twenty_unlike_members_in_series():
    rng = np.random.default_rng(0)
    shapes, lengths, z = rng.uniform(5, 25, 20), 10 ** rng.uniform(-1, 1, 20), np.arange(-9, 14, 0.05)

    def failure(areas):  # the trapezoid rule, over the stress's normal score
        hazard = ((np.exp(5 + 0.15 * z)[:, None] / (400 * areas)) ** shapes).sum(1)
        return 0.05 * stats.norm.pdf(z) @ -np.expm1(-hazard)

    def model(areas):
        parts = [ssr.Weibull(shape=shape, scale=400 * area) for shape, area in zip(shapes, areas, strict=True)]
        return parts, ssr.LogNormal(mu=5.0, sigma=0.15)

    best = slsqp(lambda u: lengths @ np.exp(u) / 100, lambda u: np.log(1e-6 / failure(np.exp(u))), np.ones(20))
    for start in (0.01, 100.0):
        design = ssr.optimize_design(
            lambda areas: lengths @ areas, model, np.full(20, start), ssr.series(20), failure_probability=1e-6
        )
        close(design.cost, 100 * best.fun, 1e-7)
        close(failure(np.asarray(design.parameters)), 1e-6, 2e-7)


@pytest.mark.slow
def test_load_cases_and_locations_of_either_sign():
    loads, targets = np.array([-30.0, -25.0]), np.array([1e-9, 1e-2])

    def model(x):
        return ssr.Normal(loc=x["mean"], scale=3.0), ssr.Normal(loc=loads - x["relief"], scale=4.0)

    def cost(x):
        return x["mean"] + (x["relief"] - 1) ** 2

    design = ssr.optimize_design(cost, model, {"mean": 50.0, "relief": 0.0}, failure_probability=targets)
    close([design.parameters["mean"], design.parameters["relief"]], [-31.5 + 5 * stats.norm.isf(1e-9), 1.5], 1e-4)
    assert design.failure_probability[1] < 1e-6


@pytest.mark.slow
def test_at_a_confidence_level():
    x, y = np.random.default_rng(0).exponential(size=(2, 12))

    def model(sizes, strength, stress):
        return [ssr.Exponential(rate=strength.rate / size) for size in sizes], stress

    design = ssr.optimize_design(
        lambda size: size[0] + 4 * size[1], model, np.ones(2), PAIR,
        failure_probability=1e-9, fit=ssr.fit(x, y, ssr.Exponential), method="logit",
    )  # fmt: skip
    close(design.parameters, exact(1e-9) * y.mean() / x.mean() * np.exp(stats.norm.ppf(0.95) / 6**0.5), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": np.ones(2)}, "one number"),
        ({"bounds": (0, np.ones(3))}, "like start"),
        ({"bounds": (5, 1)}, "low <= high"),
        ({"optimizer": "adam"}, "Optax optimiser"),
        ({"target": 2.0}, "between 0 and 1"),
        ({"start": (1.0, -1.0)}, "At start"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        cheapest(**options)


@pytest.mark.parametrize("parts, traced", [(2, False), (3, False), (2, True)])
def test_like_parts_that_start_equal_leave_their_saddle(parts, traced):
    """The product of the failure probabilities is fixed, and the cost is concave in their logs."""

    def model(logs):
        return [ssr.Exponential(rate=1 / jnp.expm1(x)) for x in logs], ssr.Exponential(rate=1.0)

    def run(start):
        system = ssr.parallel(parts).with_loading("separate")
        options = {"failure_probability": np.exp(-9.0), "bounds": (1.0, 20.0)}
        return ssr.optimize_design(lambda logs: jnp.sqrt(logs).sum(), model, start, system, **options)

    design = (jax.jit(run) if traced else run)(np.full(parts, 5.0))
    close(np.sort(design.parameters), [1] * (parts - 1) + [10 - parts], 1e-6)


def test_a_start_at_the_dearest_point_is_left():
    def model(_):
        return ssr.Exponential(rate=1.0), ssr.Exponential(rate=1e4)

    design = ssr.optimize_design(jnp.cos, model, 0.0, failure_probability=1e-3, bounds=(-4.0, 4.0))
    close(abs(design.parameters), np.pi, 1e-5)
