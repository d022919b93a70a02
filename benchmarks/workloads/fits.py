"""Shared-shape fits with Wald intervals."""

import jax
import jax.numpy as jnp
import numpy as np

import ssrjax as ssr
from benchmarks.race import Race, Runner
from benchmarks.workloads import shared_shape

SYSTEM = ssr.s_out_of_k(3, 5)


def draw(count):
    rng = np.random.default_rng(0)
    return [rng.exponential(1 / power, (count, 30)) ** -0.5 for power in (3.0, 1.5)]


def with_ssrjax(x, y, method="wald"):
    found = ssr.estimate(ssr.fit(x, y, ssr.InverseWeibull, shared="shape"), SYSTEM, method=method)
    return found.value, found.lower, found.upper


def transcendentals(x, y):
    """What a fit cannot do without: for each value a log, and an exp for each of three steps and for the result."""

    def chunk(values):
        z = jnp.log(values)
        return sum(jnp.exp(shape * z).sum(0) for shape in (-1.9, -2.0, -2.1, -2.2))

    devices = jax.local_devices()
    values = np.concatenate([x, y], 1)[: len(x) // (100 * len(devices)) * 100 * len(devices)]
    parts = np.split(values.reshape(-1, 100, 60).swapaxes(1, 2), len(devices))
    parts, run = list(map(jax.device_put, parts, devices)), jax.jit(lambda part: jax.lax.map(chunk, part))
    return lambda: list(map(run, parts))


def races(scale):
    x, y = draw(count := int(1e5 * scale))
    peers = [
        Runner("Numba", lambda: shared_shape.with_numba(x, y), 1.8 if jax.__version_info__ < (0, 11) else 2.5),
        Runner("NumPy, vectorised", lambda: shared_shape.with_numpy(x, y), 5),
        Runner("a loop of SciPy's brentq", lambda: shared_shape.with_scipy(x[:300], y[:300]), 100, 300 / count),
        Runner("JAX's exp and log alone", transcendentals(x, y), rtol=None),
    ]
    title = f"{count:,} shared-shape fits of 30 + 30 values, with wald intervals"
    yield Race(title, lambda: with_ssrjax(x, y), peers, 11)

    def total(x, y):
        return with_ssrjax(x, y)[0].sum()

    placed, value, gradient = jax.device_put((x, y)), jax.jit(total), jax.jit(jax.grad(total, (0, 1)))
    peer = Runner("the value alone, under jit", lambda: value(*placed), 1 / 3, rtol=None)
    title = "The gradient of those estimates with respect to the data, under jit"
    yield Race(title, lambda: gradient(*placed), [peer], check=lambda found, _: same_slope(found, x, y))


def same_slope(gradient, x, y):
    """Along a random direction, beside a difference of Numba's estimates."""
    moves = 1e-5 * np.random.default_rng(1).normal(size=(2, *x.shape)) * [x, y]
    ahead, behind = (shared_shape.with_numba(x + sign * moves[0], y + sign * moves[1])[0] for sign in (1, -1))
    np.testing.assert_allclose((np.array(gradient) * moves).sum((0, 2)), (ahead - behind) / 2, atol=1e-8)
