import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import ssrjax as ssr
from tests.support import Perks, close, differences, single


def log_product(delta, first, last):
    """log ∏ j / (j + δ)."""
    with mp.workdps(80):
        return (
            mp.loggamma(last + 1)
            - mp.loggamma(first)
            - mp.loggamma(last + 1 + mp.mpf(delta))
            + mp.loggamma(first + mp.mpf(delta))
        )


def test_r_sk_holds_1e_12_in_both_tails_for_traced_s_and_k():
    rng = np.random.default_rng(0)
    delta, k = 10 ** rng.uniform(-12, 12, 4000), np.round(10 ** rng.uniform(0, 4, 4000)).astype(int)
    s = np.where(rng.random(4000) < 0.5, rng.integers(1, k + 1), np.maximum(k - rng.integers(0, 60, 4000), 1))
    logs = list(map(log_product, delta.tolist(), s.tolist(), k.tolist()))
    run = jax.jit(ssr.r_sk, static_argnames="closure")
    close(run(delta, s, k, closure="min"), [-mp.expm1(x) for x in logs], 1e-12)
    close(run(delta, k - s + 1, k, closure="max"), [mp.exp(x) for x in logs], 1e-12, 1e-307)
    close(run(single(delta), s, k, closure="min"), [-mp.expm1(x) for x in logs], 1e-5)


@pytest.mark.parametrize(("s", "k"), [(1, 1), (3, 5), (1, 17), (5000, 10_000), (9970, 10_000)])
def test_logs_hold_beyond_underflow(s, k):
    delta = 10.0 ** np.arange(-12, 13)
    logs = [log_product(d, s, k) for d in delta]
    result = ssr.evaluate(ssr.Exponential(rate=1.0), ssr.Exponential(rate=delta), ssr.s_out_of_k(s, k))
    close(result.log_failure_probability, logs, 1e-13)
    close(result.failure_probability, [mp.exp(x) for x in logs], 1e-12, 1e-307)
    close([result.reliability, ssr.r_sk(delta, s, k, closure="min")], [[-mp.expm1(x) for x in logs]] * 2, 1e-12)
    assert (result.error == 0).all()


def test_logs_hold_where_delta_itself_overflows():
    strong, weak, system = (
        ssr.Weibull(shape=200.0, scale=1e3),
        ssr.Weibull(shape=200.0, scale=1.0),
        ssr.s_out_of_k(3, 5),
    )
    close(ssr.log_failure_probability(strong, weak, system), np.log(60) - 600 * np.log(1e3), 1e-14)
    close(ssr.log_reliability(weak, strong, system), np.log(47 / 60) - 200 * np.log(1e3), 1e-14)


@pytest.mark.parametrize(("s", "k"), [(3, 5), (20, 400)])
def test_the_derivative_in_delta_keeps_its_accuracy_where_r_rounds_to_1(s, k):
    delta, j = np.array([1e-9, 1.2, 1e7 if k == 5 else 60]), np.arange(s, k + 1)
    expected = [mp.exp(log_product(d, s, k)) * (1 / (j + d)).sum() for d in delta]
    close(jax.vmap(jax.grad(lambda d: ssr.r_sk(d, s, k, closure="min")))(delta), expected, 1e-11)


def test_bad_arguments_of_r_sk():
    for arguments, message in [((1.0, 4, 3), "s = 4 > k = 3"), ((-1.0, 1, 3), "negative"), ((1.0, 1.5, 3), "whole")]:
        with pytest.raises(ValueError, match=message):
            ssr.r_sk(*arguments, closure="min")
    with pytest.raises(TypeError):
        ssr.r_sk(1.0, 1, 3)
    traced = jax.jit(lambda d, s: ssr.r_sk(d, s, 3, closure="min"))(
        jnp.array([1, -1, 1, 0, np.inf]), jnp.array([1, 1, 4, 1, 1])
    )
    np.testing.assert_allclose(traced, [0.75, np.nan, np.nan, 0, 1])


PAIRS = [
    lambda a: ssr.Rayleigh(scale=a),
    lambda a: ssr.Weibull(shape=2.5, scale=a),
    lambda a: ssr.Pareto(shape=a, scale=2.0),
    lambda a: ssr.Lomax(shape=a, scale=2.0),
    lambda a: ssr.BurrXII(c=2.0, d=a, scale=3.0),
    lambda a: ssr.Kumaraswamy(a=2.0, b=a),
    lambda a: ssr.Gompertz(shape=a, scale=2.0),
    lambda a: ssr.Chen(shape=0.7, rate=a),
    lambda a: ssr.GumbelMin(loc=a, scale=2.0),
    lambda a: ssr.InverseWeibull(shape=2.5, scale=a),
    lambda a: ssr.Gumbel(loc=a, scale=2.0),
    lambda a: ssr.PowerFunction(shape=a, scale=2.0),
    lambda a: ssr.GeneralizedExponential(shape=a, rate=2.0),
    lambda a: ssr.ProportionalHazard(Perks(rate=1.0), a),
    lambda a: ssr.ProportionalReversedHazard(ssr.Normal(loc=0.0, scale=1.0), a),
]


@pytest.mark.parametrize("make", PAIRS, ids=lambda make: type(make(1.0)).__name__)
def test_each_closed_form_equals_the_integral(make):
    system = ssr.s_out_of_k(2, 3)
    closed, integral = (ssr.evaluate(make(1.5), make(2.5), system), ssr.evaluate([make(1.5)] * 3, make(2.5), system))
    assert closed.error == 0 < integral.error
    close(closed.reliability, integral.reliability, 1e-11)


@pytest.mark.parametrize("family", [ssr.Weibull, ssr.InverseWeibull])
@pytest.mark.parametrize("loading", ["common", "separate"])
def test_closed_forms_for_any_system_and_several_stresses(family, loading):
    strength, stress = family(shape=4.0, scale=300.0), family(shape=4.0, scale=1.0)
    for stresses in (1, 3):
        system = ssr.bridge().with_loading(loading, stresses=stresses)
        integral = ssr.log_failure_probability(ssr.Scaled(strength, 1.0), stress, system)
        close(ssr.log_failure_probability(strength, stress, system), integral, 1e-12)


def test_a_closed_form_is_chosen_by_structure_and_not_by_traced_values():
    def one_shape(shapes):
        return ssr.reliability(ssr.Weibull(shape=shapes[0], scale=2.0), ssr.Weibull(shape=shapes[1], scale=1.0))

    def shared(shape):
        return ssr.evaluate(ssr.Weibull(shape=shape, scale=2.0), ssr.Weibull(shape=9.0, scale=1.0), shared="shape")

    gradient = jax.grad(one_shape)(jnp.array([3.0, 3.0]))
    close(gradient, differences(one_shape, [3.0, 3.0], 1e-3), 1e-8)
    close(jax.grad(lambda shape: shared(shape).reliability)(3.0), gradient.sum(), 1e-10)
    assert jax.jit(shared)(3.0).error == 0


@pytest.mark.parametrize("closure", ["min", "max"])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 3e-5)])
def test_the_fast_paths_equal_the_general_formula(closure, dtype, rtol):
    delta = np.concatenate([[0, np.inf, 1e30, -1, np.nan], np.geomspace(1e-12, 1e12, 251)]).astype(dtype)
    s, k = np.arange(3, 44), 45

    def both(fn, delta):
        return jax.jvp(fn, (delta,), (jnp.ones_like(delta),))

    def compare(found, expected):
        np.testing.assert_allclose(found, expected, 10 * rtol, 1e3 * np.finfo(dtype).tiny)

    general = jax.jit(lambda s: both(lambda delta: ssr.r_sk(delta[:, None], s, k, closure=closure), delta))(s)
    assert np.isnan(general[0][3:5]).all()
    compare(ssr.r_sk(delta[:, None], s, k, closure=closure), general[0])
    compare(ssr.r_sk(delta, s[:, None], k, closure=closure).T, general[0])
    compare(both(lambda delta: ssr.r_sk(delta[:, None], s, k, closure=closure), delta)[1], general[1])
    column = 8 if closure == "max" else -8
    value, slope = both(lambda delta: ssr.r_sk(delta, int(s[column]), k, closure=closure), delta)
    compare(value, general[0][:, column])
    compare(slope[5:], general[1][5:, column])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_table_made_in_strips(dtype):
    delta = np.random.default_rng(0).lognormal(0, 1, (3, 3001, 1)).astype(dtype)
    delta[-1, -1], s, rtol = np.nan, np.arange(3, 501), 1e-12 if dtype is np.float64 else 1e-4
    j = np.arange(500, 0, -1)
    expected = -np.expm1(-np.cumsum(np.log1p(delta.astype(float) / j), -1))[..., ::-1][..., 2:]
    rows = ssr.r_sk(delta, s, 500, closure="min")
    columns = ssr.r_sk(jnp.asarray(delta[..., 0]), s[:, None, None], 500, closure="min")
    assert rows.dtype == columns.dtype == dtype
    np.testing.assert_allclose(rows, expected, rtol)
    np.testing.assert_allclose(columns, np.moveaxis(expected, -1, 0), rtol)
