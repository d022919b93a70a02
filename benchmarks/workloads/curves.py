"""The closed form over many δ."""

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy import special

import ssrjax as ssr
from benchmarks.race import Race, Runner
from benchmarks.workloads import shared_shape  # noqa: F401  (it gives Numba its two threads)

K = 1000


@numba.njit(parallel=True, fastmath=True)
def with_numba(delta):
    value, slope = np.empty_like(delta), np.empty_like(delta)
    for i in numba.prange(len(delta)):
        a, b, c = 1 / (3 + delta[i]), 1 / (4 + delta[i]), 1 / (5 + delta[i])
        value[i] = 60 * a * b * c
        slope[i] = -60 * a * b * c * (a + b + c)
    return value, slope


def with_beta_sum(delta):
    """The chances that exactly i hold, summed down from k."""
    i = np.arange(1, K + 1)
    terms = delta * special.comb(K, i) * special.beta(K - i + 1, i + delta)
    return np.cumsum(terms[:, ::-1], 1)[:, ::-1]


def races(scale):
    rng = np.random.default_rng(0)
    delta = rng.lognormal(0, 1, int(1e7 * scale))
    placed = jnp.asarray(delta)
    ours = jax.jit(jax.vmap(jax.value_and_grad(lambda delta: ssr.r_sk(delta, 3, 5, closure="max"))))
    peer = Runner("Numba", lambda: with_numba(delta), 1, rtol=1e-12)
    yield Race(f"R(3,5) and its gradient on {len(delta):,} δ", lambda: ours(placed), [peer])

    few = delta[: int(1e4 * scale), None]

    def every_s(delta):
        return ssr.r_sk(delta, np.arange(1, K + 1), K, closure="min")

    whole = jax.jit(every_s)
    peers = [
        Runner("the beta sum in SciPy", lambda: with_beta_sum(few), 30),
        Runner("under jit, which has no strips", lambda: whole(few), 1),
    ]
    yield Race(f"Every s at k = {K:,} on {len(few):,} δ", lambda: every_s(few), peers, 3)
