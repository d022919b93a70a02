"""The unrolled Threefry that bootstraps and studies draw from, beside JAX's own, which gives the same bits."""

import functools

import jax
import jax.numpy as jnp

from benchmarks.race import Race, Runner
from ssrjax._core.backends import backend_of, tracing_for
from ssrjax._execute import threefry

SIZE, CHUNK = 60, 256


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def means(fold_in, uniform, chunks):
    """As in a study, each replication has a key of its own, and a chunk of them is drawn at a time."""

    def replication(index):
        return uniform(fold_in(jax.random.key(0), index), (SIZE,), jnp.zeros(()).dtype)

    indices = jnp.arange(chunks * CHUNK).reshape(chunks, CHUNK)
    with tracing_for(backend_of(jax.devices()[0])):
        return jax.lax.map(lambda chunk: jax.vmap(replication, out_axes=-1)(chunk).mean(0), indices)


def races(scale):
    chunks = max(1, int(400 * scale))
    peer = Runner("jax.random", lambda: means(jax.random.fold_in, jax.random.uniform, chunks), 1)
    title = f"{SIZE} uniform draws for each of {chunks * CHUNK:,} keys"
    yield Race(title, lambda: means(threefry.fold_in, threefry.uniform, chunks), [peer])
