import subprocess
import sys

import jax
import numpy as np
import pytest

from ssrjax._execute.batch import map_lanes
from tests.support import close


def kernel(lanes, offset):
    return lanes.sum(0) + offset, lanes[::-1]


@pytest.mark.parametrize("shape", [(), (0,), (3,), (17,), (7, 601)])
def test_every_lane_comes_back_in_place(shape):
    x = np.random.default_rng(0).normal(size=(*shape, 3))

    def run(x):
        return map_lanes(kernel, (), x, np.float64(2), shape, 512)

    for total, flipped in (run(x), jax.jit(run)(x), jax.jit(lambda: run(x))()):
        close(total, x.sum(-1) + 2, 1e-13, 1e-14)
        close(flipped, x[..., ::-1], 0)
    close(jax.grad(lambda x: run(x)[0].sum())(x), np.ones_like(x), 0)


@pytest.mark.slow
def test_importing_changes_no_setting_and_float32_works_by_default():
    code = """
import jax
before = dict(jax.config.values)
import ssrjax as ssr
assert all(jax.config.values[key] == value for key, value in before.items())
jax.config.update("jax_num_cpu_devices", 1)  # refused if the import had started a backend
fit = ssr.fit(*ssr.datasets.carbon_fibre(), ssr.InverseWeibull, shared="shape")
r = ssr.estimate(fit, ssr.s_out_of_k(3, 5))
laws = ssr.Weibull(shape=10, scale=1000), ssr.LogNormal(mu=5.7037825, sigma=0.3)
p = ssr.failure_probability(*laws, ssr.s_out_of_k(3, 5))
assert r.lower.dtype == p.dtype == "float32" and abs(r.lower - 0.723027) < 1e-4 and abs(p - 8.1e-5) < 1e-6
ssr.configure(), ssr.configure()
assert ssr.r_sk(1, 1, 1, closure="min").dtype == "float64"
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], check=True)


def test_vmap_over_lanes_or_over_what_they_share():
    x, offsets = np.random.default_rng(0).normal(size=(5, 4, 3)), np.arange(5.0)

    def run(x, offset):
        return map_lanes(kernel, (), x, offset, (4,), 512)[0]

    close(jax.vmap(run, (0, None))(x, np.float64(2)), x.sum(-1) + 2, 1e-13)
    close(jax.vmap(run)(x, offsets), x.sum(-1) + offsets[:, None], 1e-13)
    close(jax.vmap(jax.grad(lambda *args: run(*args).sum(), 1))(x, offsets), np.full(5, 4), 0)


def test_derivatives_around_vmap_where_a_result_is_the_same_in_every_lane():
    @jax.jit
    def run(x):
        return map_lanes(
            lambda lanes, offset: (lanes**3, offset + np.zeros(lanes.shape)), (), x, np.float64(2), (), 512
        )

    x = np.arange(1.0, 4)
    close(jax.jacfwd(jax.vmap(run))(x), [np.diag(3 * x**2), np.zeros((3, 3))], 1e-13)


def halving(lanes, offset):
    """Like the solvers, it loops from a state that does not come from the lanes."""
    state = jax.lax.fori_loop(0, 3, lambda _, x: (x + lanes.sum(0)) / 2, jax.numpy.zeros(lanes.shape[1:]))
    return state * offset


@pytest.mark.parametrize("spec", [("data",), (None, "data"), (None, None, "data")])
@pytest.mark.parametrize("rows", [1, 50], ids=["one chunk", "many"])
def test_lanes_on_a_callers_explicit_mesh(spec, rows):
    count = jax.device_count()
    x = np.random.default_rng(0).normal(size=(rows * count, count, 2 * count))
    mesh = jax.make_mesh((count,), ("data",), (jax.sharding.AxisType.Explicit,))
    placed, expected = jax.device_put(x, jax.NamedSharding(mesh, jax.P(*spec))), 7 / 8 * x.sum(-1)

    def run(x, offset=1.0):
        return map_lanes(halving, (), x, np.float64(1) * offset, x.shape[:-1], 512)

    close(jax.jit(run)(placed), expected, 1e-13, 1e-14)
    with jax.set_mesh(mesh):
        for result in (run(x), run(placed), jax.jit(run)(placed), jax.vmap(run)(placed)):
            close(result, expected, 1e-13, 1e-14)
        by_lanes, by_offset = jax.grad(lambda *args: run(*args).sum(), (0, 1))(placed, 2.0)
    close(by_lanes, np.full(x.shape, 7 / 4), 0)
    close(by_offset, expected.sum(), 1e-12)
