"""A study's statistics, against theory and against NumPy on the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from ssrjax._simulation.rounds import _orders
from ssrjax._simulation.tally import Tally, observe, pool
from tests.support import close, differences, single

KEY = jax.random.key(0)
STRENGTH, STRESS = ssr.Exponential(rate=np.array([1.0, 2.0])), ssr.Exponential(rate=3.0)
STATISTICS = ["mean", "bias", "variance", "mse", "mean_se", "length", "coverage", "missed_above", "missed_below"]


def rate(key, x, y):
    return 1 / x.mean()


def true_rate(strength, stress):
    return strength.rate


def exact(key, x, y):
    return ssr.estimate(ssr.fit(x, y, ssr.Exponential), method="exact", level=0.9)


def rates(strength=STRENGTH, key=KEY, **options):
    return ssr.study(key, rate, strength, STRESS, **{"n": 12, "replications": 3000, "truth": true_rate} | options)


def within_error(table, name, expected):
    error = np.asarray(getattr(table.mcse, name))
    assert (np.abs(np.asarray(getattr(table, name)) - expected) <= 4 * error).all() and (error > 0).all()


def test_the_moments_of_an_estimated_rate():
    table, a, n = rates(n=[12, 30], replications=100_000), STRENGTH.rate[:, None], np.array([12, 30])
    variance = n**2 * a**2 / ((n - 1) ** 2 * (n - 2))
    for name, expected in [("bias", a / (n - 1)), ("variance", variance), ("mse", variance + (a / (n - 1)) ** 2)]:
        within_error(table, name, expected)
    close(table.mcse.bias, np.sqrt(variance / 100_000), 0.02)
    assert table.bias.shape == (2, 2) and np.isnan(table.coverage).all() and not table.failed.any()


def test_every_statistic_is_numpys_on_the_same_draws():
    seen = []

    def estimator(key, x, y):
        found = exact(key, x.at[0].set(jnp.where(x[0] < 0.1, jnp.nan, x[0])), y)  # about a tenth fail
        jax.debug.callback(lambda *row: seen.append(tuple(map(float, row))), y[0], *bounds(found))
        return found

    def bounds(found):
        return found.value, found.se, found.lower, found.upper

    table = ssr.study(KEY, estimator, ssr.Exponential(rate=1.0), STRESS, n=4, m=6, replications=301)
    jax.effects_barrier()
    rows = np.array(list({row[0]: row[1:] for row in seen}.values()))  # padding repeats a replication
    value, se, lower, upper = rows[~np.isnan(rows[:, 0])].T
    assert len(rows) == 301 and 10 < table.failed == 301 - len(value)
    each = {"mean": value, "bias": value - 0.75, "mse": (value - 0.75) ** 2, "mean_se": se, "length": upper - lower}
    each |= {"missed_above": lower > 0.75, "missed_below": upper < 0.75, "coverage": (lower <= 0.75) & (upper >= 0.75)}
    for name, values in each.items():
        close([getattr(table, name), getattr(table.mcse, name)], [values.mean(), stats.sem(values * 1.0)], 1e-10)
    close(table.variance, value.var(ddof=1), 1e-10)


def test_an_exact_interval_covers_even_where_the_reliability_rounds_to_one():
    table = ssr.study(KEY, exact, ssr.Exponential(rate=np.array([1.0, 1e-20])), STRESS, n=6, replications=20_000)
    for name, expected in [("coverage", 0.9), ("missed_above", 0.05), ("missed_below", 0.05)]:
        within_error(table, name, expected)
    close(table.bias[1], -1e-20 / 3 / 5, 0.1)  # E(1 - R) is 6/5 of the truth


def test_draws_depend_only_on_the_key_the_cell_and_the_index():
    whole = rates(n=[12, 30])
    for other in (rates(n=[12, 30], chunk_size=7), jax.jit(lambda key: rates(key=key, n=[12, 30]))(KEY)):
        close([other.bias, other.mse, other.mcse.mse], [whole.bias, whole.mse, whole.mcse.mse], 1e-11)
    close(rates(n=30).mse, whole.mse[:, 1], 1e-11)
    close(rates(ssr.Exponential(rate=1.0)).mse, whole.mse[0, 0], 1e-11)
    assert abs(whole.bias[1, 0] / whole.bias[0, 0] - 2) > 1e-6  # cells do not share draws
    assert (rates(key=jax.random.key(1)).bias != whole.bias[:, 0]).all()
    close(rates(key=jax.random.PRNGKey(0)).mse, whole.mse[:, 0], 1e-11)


def test_rounds_take_each_replication_once_past_32_bits():
    done, total, seen = np.array([2**32 - 20, 2**32 + 30, 2**32 - 3]), 2**32 + 30, []
    for _, _, orders in _orders(done, total, 1, 7, 2):
        for cell, high, low, count in orders[..., 0].tolist():
            assert low + count <= 2**32
            seen += [(cell, (high << 32) + low + step) for step in range(count)]
    assert seen == [(cell, index) for cell in (0, 2) for index in range(done[cell], total)]


@pytest.mark.parametrize(("centre", "spread"), [(0, 1), (1e8, 1), (0, 1e-150), (0, 1e150)])
def test_tallies_merge_in_any_grouping(centre, spread):
    rng = np.random.default_rng(1)
    z = rng.gamma(2, size=(6, 50))
    used = rng.random(z.shape) < np.array([0, 0.1, 1, 0.5, 0, 0.9])[:, None]
    parts = jax.jit(observe)(np.where(used, centre + spread * z, np.nan)[:, None], used[:, None])
    first = pool(Tally(*(np.asarray(x[:2]) for x in parts)))
    counts, ((mean, unit, *moments),) = pool(Tally(*(x[None] for x in first)), Tally(*(x[2:] for x in parts)))
    assert counts == used.sum()
    close(mean, centre + spread * z[used].mean(), 1e-14)
    close(moments * (unit / spread) ** np.arange(2, 5), stats.moment(z[used], [2, 3, 4]), 1e-6 if centre else 1e-12)


def test_several_estimators_share_their_draws():
    table = ssr.study(
        KEY,
        {"once": rate, "twice": lambda key, x, y: 2 / x.mean(), "both": lambda key, x, y: jnp.array([x[0], y[0]])},
        STRENGTH,
        STRESS,
        n=12,
        replications=3000,
        truth={"once": true_rate, "twice": 0.0, "both": lambda x, y: 1 / jnp.array([x.rate, y.rate])},
    )
    close(table.mean["twice"], 2 * table.mean["once"], 1e-12)
    close(table["once"].mse, rates().mse, 1e-11)
    within_error(table["both"], "mean", [[1, 1 / 3], [1 / 2, 1 / 3]])


def test_censoring_schemes():
    """The MLE from r of n exponential failures has mean r / (r - 1), however the others were removed."""

    def run(estimator, **options):
        return ssr.study(KEY, estimator, STRENGTH, STRESS, n=10, replications=20_000, truth=0.0, **options)

    def fitted(key, x, y):
        return jnp.array([ssr.fit_sample(side, ssr.Exponential).distribution.rate for side in (x, y)])

    schemes = ssr.Censoring.type_ii(fraction=0.3), ssr.Censoring.progressive([2, 0, 1, 0, 2])
    within_error(run(fitted, censoring=schemes), "mean", [[7 / 6, 15 / 4], [14 / 6, 15 / 4]])

    def score(key, x, y):  # at the rate 1, a sample's log-likelihood is minus its time on test
        return -jnp.array([side.log_likelihood(ssr.Exponential(rate=1.0)) for side in (x, y)])

    schemes = ssr.Censoring.type_i(fraction=0.25), ssr.Censoring.random(ssr.Exponential(rate=1.0))
    within_error(run(score, censoring=schemes), "mean", [[7.5, 2.5], [3.75, 2.5]])
    a = np.array([[1, 3], [2, 3]])
    within_error(run(score, censoring=ssr.Censoring.type_i(0.5)), "mean", -10 * np.expm1(-a / 2) / a)


def test_a_sampler_and_unlike_strengths():
    def paired(key, strength, stress, n, m):
        return (strength.sample(key, n),) * 2

    table = ssr.study(KEY, lambda key, x, y: (x - y).sum(), STRENGTH, STRESS, n=3, truth=0.0, sampler=paired)
    assert not table.mse.any()
    unlike, system = {"a": STRENGTH, "b": ssr.Exponential(rate=4.0)}, ssr.parse_system("series(a, b)")
    table = ssr.study(KEY, lambda key, x, y: jnp.mean(jnp.minimum(x["a"], x["b"]) > y), unlike, STRESS, system, n=5)
    within_error(table, "mean", [3 / 8, 3 / 9])
    close(table.truth, [3 / 8, 3 / 9], 1e-9)


def test_transformations_and_single_precision():
    def mse(a):
        return rates(ssr.Exponential(rate=a)).mse

    unit = mse(1.0)  # the draws scale with 1 / a, so the MSE is a**2 times this
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mse)))(np.array([0.5, 3.0]))
    close([values, slopes], unit * np.array([[0.25, 9], [1, 6]]), 1e-10)
    table = ssr.study(KEY, exact, *single((STRENGTH, STRESS)), n=6, replications=20_000)
    assert {getattr(table, name).dtype for name in STATISTICS} == {np.dtype("float32")}
    within_error(table, "coverage", 0.9)


@pytest.mark.slow
def test_the_gradient_through_a_fit():
    def estimator(key, x, y):
        return ssr.estimate(ssr.fit(x, y, ssr.Weibull, shared="shape"), method="wald")

    def summary(p):
        laws = ssr.Weibull(shape=p[0], scale=p[1]), ssr.Weibull(shape=p[0], scale=1.0)
        table = ssr.study(KEY, estimator, *laws, n=8, replications=50)
        return jnp.array([table.bias, table.mse, table.length])

    close(jax.jacrev(summary)(np.array([2.0, 1.5])), differences(summary, [2.0, 1.5], 1e-3), 1e-6)


def test_a_changed_estimator_is_not_served_from_the_cache(compilations):
    settings = {"factor": 1.0}

    def run():
        return ssr.study(KEY, estimator, STRENGTH, STRESS, n=2, replications=8, truth=0.0).mean

    def estimator(key, x, y):
        return settings["factor"] * x[0]

    before, count = np.asarray(run()), len(compilations)
    assert np.array_equal(run(), before) and len(compilations) == count
    settings["factor"] = 3.0
    close(run(), 3 * before, 1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must"),
        ({"n": [3, 4], "m": [3, 4, 5]}, "paired"),
        ({"replications": 2.5}, "replications must"),
        ({"replications": 2**53}, "limit"),
        ({"truth": np.ones(3)}, "does not broadcast"),
        ({"truth": np.nan}, "finite"),
        ({"truth": {"other": 1.0}}, "truth names"),
        ({"truth": None, "system": [ssr.series(2), ssr.parallel(2)]}, "same system"),
        ({"censoring": 0.3}, "censoring must"),
        ({"censoring": ssr.Censoring.type_ii(20)}, "20 failures among 12"),
        ({"censoring": ssr.Censoring.progressive([1, 1])}, "accounts for 4"),
        ({"sampler": lambda *_: 1.0}, "pair"),
        ({"strength": ssr.Exponential(rate=np.ones(0))}, "empty"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        rates(**options)
