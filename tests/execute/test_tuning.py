"""A large batch runs a rewritten program, which must give what the plain one gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import ssrjax as ssr
from ssrjax._execute.tuning import once, tuned
from tests.distributions.test_conformance import LAWS, logs
from tests.support import close

X = np.linspace(0.1, 3, 1000)


def test_once_changes_no_value():
    x = np.array([0, -0.0, 1e-300, -3, 1.7e308, np.inf, -np.inf, np.nan])
    found = jax.jit(once)(x)
    np.testing.assert_array_equal(found, x)
    assert np.signbit(found[1])


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="Only a CPU's programs are rewritten.")
def test_it_reaches_into_calls_loops_and_branches():
    def program(x):
        y = lax.while_loop(lambda y: y.max() > 1, lambda y: jnp.log1p(y), x)
        y = lax.scan(lambda y, c: (jax.checkpoint(jnp.exp)(c * y), None), y, np.array([-1.0, 0.5]))[0]
        return lax.cond(x[0] > 0, jnp.log, jax.jit(jnp.expm1), y), x.astype(np.float32).sum()

    rewritten = jax.jit(functools.partial(tuned, program))
    close(rewritten(X)[0], 0.5 * np.exp(-np.log1p(np.log1p(X))), 1e-14)
    assert rewritten(X)[1].dtype == np.float32
    for text, expected in ((jax.jit(program).lower(X).as_text(), True), (rewritten.lower(X).as_text(), False)):
        assert ("stablehlo.log" in text, "stablehlo.exponential" in text) == (expected, expected)


def test_whatever_else_an_estimator_may_use_is_left_as_it_is():
    doubled = jax.custom_vjp(lambda x: 2 * x)
    doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))

    def program(x, key):
        with jax.threefry_partitionable(False):
            noise = jax.random.normal(key, x.shape)
        cell = jax.new_ref(jnp.exp(x))
        cell[:500] += 1
        solved = jnp.linalg.solve(jnp.eye(20) + x[:400].reshape(20, 20), x[:20])
        called = jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
        return (
            noise,
            cell[...],
            solved,
            called,
            doubled(x),
            jnp.sort(-x),
            jnp.exp(1j * x).real,
            jax.random.gamma(key, x),
        )

    found, expected = (jax.jit(fn)(X, jax.random.key(0)) for fn in (functools.partial(tuned, program), program))
    jax.tree.map(lambda a, b: close(a, b, 1e-11), found, expected)


def test_effects_are_kept():
    seen = []
    jax.jit(functools.partial(tuned, lambda x: jax.debug.callback(seen.append, jnp.exp(x))))(X)
    jax.effects_barrier()
    close(seen, [np.exp(X)], 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_every_family_keeps_its_tails(law):
    sizes = 10 ** np.linspace(-300, 300, 201)
    x = np.r_[sizes, -sizes, np.linspace(-5, 12, 171), 0, np.inf, -np.inf, np.nan]
    found = jax.jit(functools.partial(tuned, logs))(law, x)
    np.testing.assert_allclose(found, jax.jit(logs)(law, x), 1e-11, 1e-300)


def normal_against_uniform(scale):
    return ssr.failure_probability(ssr.Normal(loc=1.0, scale=scale), ssr.Uniform(low=0.0, high=0.9))


def test_a_large_batch_of_integrals_easy_and_hard():
    scale = np.random.default_rng(0).permutation(np.geomspace(0.005, 30, 3000))

    def primitive(z):
        return stats.norm.pdf(z) * (1 + z * np.sqrt(np.pi / 2) * special.erfcx(-z / 2**0.5))

    expected = scale / 0.9 * (primitive(-0.1 / scale) - primitive(-1 / scale))
    close(normal_against_uniform(scale), expected, 1e-9)
    close(jax.jit(jax.vmap(normal_against_uniform))(scale), expected, 1e-9)


def test_derivatives_never_see_the_rewritten_program():
    """A second derivative through `scan` is where JAX loses custom rules."""
    rates = np.linspace(0.5, 2, 10_000)

    def total(a, b):
        def step(carry, factor):
            laws = ssr.Exponential(rate=rates * factor * b), ssr.Exponential(rate=1.0)
            return carry + a * ssr.reliability(*laws).sum(), None

        return lax.scan(step, 0.0, np.array([1.0, 2.0]))[0]

    expected = -sum((rates * factor / (1 + rates * factor * 1.5) ** 2).sum() for factor in (1, 2))
    close(jax.jvp(functools.partial(jax.grad(total), 1.0), (1.5,), (1.0,))[1], expected, 1e-12)
