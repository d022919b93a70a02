import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssrjax._core.backends import CPU, tracing_for
from ssrjax._core.sparse import only_where


def doubled(needed, x, factor):
    return only_where(needed, lambda _, x, factor: (factor * x, x.sum()), (x, factor), (-x, jnp.zeros_like(x[0])))


@pytest.mark.parametrize("share", [0.0, 0.05, 0.6, 1.0])
@pytest.mark.parametrize("shape", [(), (3,), (100,), (7, 11), (40, 40)])
@pytest.mark.parametrize("backend", [None, CPU], ids=["small", "large"])
def test_it_is_a_choice_in_each_lane_under_any_nest_of_vmaps(shape, share, backend):
    rng, run = np.random.default_rng(0), doubled
    needed, x, factor = rng.random(shape) < share, rng.random((*shape, 2)), rng.random(shape[:1][: len(shape) - 1])
    for depth in range(len(shape)):  # the factor varies only along the outer of two axes
        run = jax.vmap(run, (0, 0, 0 if depth else None))
    scaled, total = jax.jit(tracing_for(backend)(run))(needed, x, factor)
    np.testing.assert_array_equal(scaled, np.where(needed[..., None], (factor * x.T).T, -x))
    np.testing.assert_array_equal(total, np.where(needed, x.sum(-1), 0))


def test_lanes_that_do_not_need_the_work_never_get_it():
    seen = []

    def work(_, x):
        jax.debug.callback(lambda x: seen.append(int(x)), x)
        return x

    lanes = np.arange(200)
    jax.block_until_ready(jax.jit(tracing_for(CPU)(jax.vmap(lambda x: only_where(x % 70 == 3, work, (x,), x))))(lanes))
    jax.effects_barrier()
    assert set(seen) == {3, 73, 143}
