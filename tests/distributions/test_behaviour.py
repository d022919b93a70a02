import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ssrjax as ssr
from tests.support import close

UNIT = ssr.Exponential(rate=1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ssr.Weibull(shape=-1.0, scale=1.0), "shape positive.*-1"),
        (lambda: ssr.Weibull(shape=1.0, scale=[1.0, 0.0]), "scale positive.*index 1"),
        (lambda: ssr.Normal(loc=np.nan, scale=1.0), "loc finite"),
        (lambda: ssr.Normal(loc="0", scale=1.0), "real numbers"),
        (lambda: ssr.Normal(loc=[0, 1], scale=[1, 2, 3]), "do not broadcast"),
        (lambda: ssr.Uniform(low=2.0, high=1.0), "high - low"),
        (lambda: ssr.Discrete([1, 2], [0.5, 0.4]), "sum to 1"),
        (lambda: ssr.Discrete([1, 2], [1.0]), "2 values but 1"),
        (lambda: ssr.Mixture([UNIT, UNIT], [0.5, 0.6]), "sum to 1"),
        (lambda: ssr.Mixture([UNIT], [0.5, 0.5]), "1 parts but 2"),
        (lambda: ssr.Truncated(UNIT, -2.0, -1.0), "some probability"),
        (lambda: ssr.Shifted(ssr.Weibull, 1.0), "Give it parameters"),
        (lambda: ssr.Minimum(UNIT), "needs a count"),
        (lambda: ssr.OrderStatistic(UNIT, 3, rank=4), "rank must be"),
        (lambda: ssr.Lomax.from_moments(mean=2.0, std=1.0), "No Lomax has"),
        (lambda: ssr.Normal.from_moments(mean=2.0, std=-1.0), "No Normal has"),
        (lambda: UNIT.ppf(1.5), "probability"),
        (lambda: ssr.Shifted(stats.cauchy(), 1.0), "cauchy"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_traced_bad_parameter_spoils_its_own_lane_and_gradient():
    run = jax.jit(jax.vmap(jax.value_and_grad(lambda scale: ssr.Normal(loc=0.0, scale=scale).cdf(1.0))))
    value, slope = run(jnp.array([1.0, -1.0]))
    close([value[0], slope[0]], [stats.norm.cdf(1), -stats.norm.pdf(1)], 1e-13)
    assert np.isnan(value[1]) and np.isnan(slope[1])


def test_laws_are_immutable_values_that_broadcast():
    scale = np.array([1.0, 2.0, 3.0])
    law = ssr.Weibull(shape=np.array([[1.0], [2.0]]), scale=scale)
    scale[0] = 9
    assert law.batch_shape == (2, 3) and law.sample(jax.random.key(0), (5,)).shape == (5, 2, 3)
    close(pickle.loads(pickle.dumps(law)).sf(1.5), stats.weibull_min([[1], [2]], scale=[1, 2, 3]).sf(1.5), 1e-14)
    with pytest.raises(dataclasses.FrozenInstanceError):
        law.shape = 1.0
    with pytest.raises(TypeError):
        ssr.Weibull(1.0, 2.0)


def test_logs_hold_where_probabilities_underflow():
    close(ssr.Weibull(shape=5.0, scale=1e10).logcdf(1e-300), 5 * (np.log(1e-300) - np.log(1e10)), 1e-14)
    close(ssr.Normal(loc=0.0, scale=1.0).logsf(np.array([7.9, 26.6, 1e4])), stats.norm.logsf([7.9, 26.6, 1e4]), 1e-14)
    close(ssr.Gamma(shape=2.0, scale=1.0).logsf(5000.0), np.log(5001) - 5000, 1e-14)
    close(
        ssr.ProportionalHazard(ssr.Normal(loc=0.0, scale=1.0), 3.0).logcdf(-50.0),
        stats.norm.logcdf(-50) + np.log(3),
        1e-14,
    )


@pytest.mark.parametrize(
    "frozen",
    [
        stats.norm(1, 2), stats.laplace(loc=1), stats.logistic(scale=2), stats.gumbel_r(1, 2), stats.gumbel_l(1, 2),
        stats.uniform(0.5, 3), stats.truncnorm(-1, 2, 1, 2), stats.expon(0.5, 2), stats.rayleigh(scale=2),
        stats.weibull_min(c=1, scale=3), stats.pareto(3, -0.5), stats.lomax(3), stats.burr12(2, 3), stats.gompertz(0.5),
        stats.invweibull(3), stats.powerlaw(1, 0, 3), stats.exponweib(2, 3), stats.lognorm(0.5, scale=2),
        stats.gamma(2, 0, 3), stats.erlang(3), stats.chi2(3), stats.fisk(3), stats.geom(0.3, -1), stats.bernoulli(0.3),
    ],
    ids=lambda frozen: frozen.dist.name,
)  # fmt: skip
def test_frozen_scipy_laws_keep_their_meaning(frozen):
    x = np.array([-0.5, 0.0, 0.7, 1.0, 2.0])
    close(ssr.Scaled(frozen, 1.0).base.cdf(x), frozen.cdf(x), 1e-12)


def test_density_on_the_edge_of_the_support():
    close(ssr.Weibull(shape=[0.5, 1.0, 2.0], scale=2.0).pdf(0.0), [np.inf, 0.5, 0], 1e-14)
    close(ssr.Gamma(shape=[0.5, 1.0, 2.0], scale=2.0).pdf(0.0), [np.inf, 0.5, 0], 1e-14)
    close([ssr.Pareto(shape=3.0, scale=2.0).pdf(2.0), ssr.PowerFunction(shape=3.0, scale=2.0).pdf(2.0)], 1.5, 1e-14)
    close(ssr.Minimum(ssr.Uniform(low=0.0, high=1.0), 1).pdf(np.array([0.0, 1.0])), 1, 1e-14)


def test_geometric_agrees_with_scipy():
    law, frozen, x = ssr.Geometric(p=0.2), stats.geom(0.2), np.array([0, 1, 1.5, 2, 300])
    close([law.pdf(x), law.cdf(x), law.sf(x)], [frozen.pmf(x), frozen.cdf(x), frozen.sf(np.floor(x))], 1e-13)
    close(law.ppf(law.cdf(np.arange(1.0, 20))), np.arange(1, 20), 0)
    close([law.mean(), law.std(), law.expect(lambda x: x**2)], [5, frozen.std(), frozen.moment(2)], 1e-12)
    close(ssr.Maximum(law, 3).pdf(x), frozen.cdf(np.floor(x)) ** 3 - frozen.cdf(np.ceil(x) - 1) ** 3, 1e-12, 1e-16)


def test_bernoulli_agrees_with_scipy():
    law, frozen, x = ssr.Bernoulli(p=0.2), stats.bernoulli(0.2), np.array([-1, 0, 0.5, 1, 2])
    close([law.pdf(x), law.cdf(x), law.sf(x)], [frozen.pmf(x), frozen.cdf(x), frozen.sf(x)], 1e-14)
    close([law.mean(), law.std(), *law.ppf(np.array([0.79, 0.81]))], [0.2, 0.4, 0, 1], 1e-14)


def test_discrete_takes_unsorted_and_repeated_values():
    law = ssr.Discrete([3.0, 1.0, 3.0, 2.0], [0.25, 0.125, 0.125, 0.5])
    close(law.pdf(np.array([1, 2, 2.5, 3])), [0.125, 0.5, 0, 0.375], 1e-15)
    close(law.ppf(np.array([0, 0.125, 0.13, 0.625, 1])), [1, 1, 2, 2, 3], 0)
    close([law.mean(), law.std()], [2.25, np.sqrt(0.4375)], 1e-14)
    close(np.mean(law.sample(jax.random.key(0), 20_000) == 2), 0.5, 0.03)
    close(ssr.Shifted(ssr.Discrete([0.1, 0.7], [0.5, 0.5]), 0.2).cdf(np.array([0.1 + 0.2, 0.7 + 0.2])), [0.5, 1], 1e-15)


def test_a_mixture_may_have_an_atom():
    law = ssr.Mixture([ssr.Discrete([0.0], [1.0]), UNIT], [0.3, 0.7])
    close(law.ppf(np.array([0.2, 0.65])), [0, np.log(2)], 1e-12)
    close(ssr.Maximum(law, 2).mean(), 2 * 0.7 - 0.7**2 / 2, 1e-9)


def test_expect_gives_moments_generating_functions_and_gradients():
    t = np.array([-2.0, 0.5, 0.9])
    close(UNIT.expect(lambda x: jnp.exp(t * x)), 1 / (1 - t), 1e-10)
    close(ssr.Maximum(UNIT, 3).expect(lambda x: jnp.exp(x / 2)), 2 * (4 / 3) * (6 / 5), 1e-10)
    slopes = jax.grad(lambda t, scale: ssr.Normal(loc=0.0, scale=scale).expect(lambda x: jnp.cos(t * x)), (0, 1))(
        1.0, 2.0
    )
    close(slopes, [-4 * np.exp(-2), -2 * np.exp(-2)], 1e-9)
    close(ssr.Weibull(shape=[0.3, 40.0], scale=1.0).expect(jnp.log), -np.euler_gamma / np.array([0.3, 40]), 1e-9)
    close(UNIT.expect(lambda x: x > 30), np.exp(-30), 1e-8)


def test_expect_sees_a_change_in_what_the_function_reads():
    factor = [1.0]

    def fn(x):
        return factor[0] * x

    close(UNIT.expect(fn), 1, 1e-12)
    factor[0] = 1 + 1e-9
    close(UNIT.expect(fn), 1 + 1e-9, 1e-12)


def test_a_divergent_moment_is_infinite_or_refused():
    assert ssr.Pareto(shape=1.0, scale=1.0).mean() == ssr.InverseWeibull(shape=2.0, scale=1.0).std() == np.inf
    with pytest.raises(ValueError, match="may be infinite"):
        ssr.Pareto(shape=1.0, scale=1.0).expect(lambda x: x)
    with pytest.raises(ValueError, match="may be infinite"):
        ssr.LogNormal(mu=0.0, sigma=1.0).expect(lambda x: jnp.exp(x / 1000))


def test_from_moments_is_batched_differentiable_and_holds_for_a_narrow_law():
    law = ssr.Weibull.from_moments(mean=300.0, std=np.array([3e-4, 30.0, 3000.0]))
    close(law.scale * special.gamma(1 + 1 / np.asarray(law.shape)), 300, 1e-12)
    close(law.shape[0], np.pi / np.sqrt(6) * 1e6, 1e-5)
    close(jax.grad(lambda std: ssr.Weibull.from_moments(mean=300.0, std=std).std())(30.0), 1, 1e-9)
    close(ssr.Weibull.from_moments(mean=np.float32(300), std=np.float32(30)).shape, law.shape[1], 1e-4)


def test_a_family_without_a_tail_and_a_redefined_one_are_refused():
    class Blank(ssr.Distribution):
        pass

    with pytest.raises(TypeError, match="logcdf, logsf or both"):
        Blank().cdf(0.0)
    with pytest.raises(TypeError, match="subclass Distribution"):
        type("Mine", (ssr.Weibull,), {"logsf": lambda self, x: -x})
