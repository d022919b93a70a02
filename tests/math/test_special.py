import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from ssrjax._distributions import gamma_ratio
from ssrjax._math import linalg
from ssrjax._math import logspace as ls
from ssrjax._math.special import gamma_tails, normal_score, normal_tails
from tests.support import close

each_precision = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])


@each_precision
def test_normal_tails_and_their_inverse(dtype, rtol):
    z = np.linspace(-60, 60, 481).astype(dtype)
    tails = jax.jit(normal_tails)(z)
    close(np.minimum(*tails), [mp.log(mp.ncdf(-abs(float(x)))) for x in z], rtol)
    close(jax.jit(normal_score)(tails), z, rtol, rtol)


@each_precision
def test_gamma_tails_for_any_shape(dtype, rtol):
    rng = np.random.default_rng(0)
    a = (10 ** rng.uniform(-1.3, 4, 300)).astype(dtype)
    v = (rng.normal(size=300) * rng.choice([1, 8], 300) * np.minimum(1 / np.sqrt(a), 1)).astype(dtype)

    def smaller(a, v):
        ends = (0, a * mp.exp(v)) if v < 0 else (a * mp.exp(v), mp.inf)
        tail = mp.gammainc(a, *ends, regularized=True)
        return mp.log(min(tail, 1 - tail))

    with mp.workdps(40):
        close(np.minimum(*jax.jit(gamma_tails)(a, v)), list(map(smaller, a.tolist(), v.tolist())), 2 * rtol)


def test_log_f_quantiles():
    a, b = (x.ravel() for x in np.meshgrid([1.0, 2.5, 30.0, 1e5], [1.0, 7.0, 1e4]))
    for p in (1e-8, 0.025, 0.5, 0.9):
        levels = ls.Tails(np.log(p), np.log1p(-p))
        close(np.exp(jax.jit(gamma_ratio.quantile)(a, b, levels)), stats.f(2 * a, 2 * b).ppf(p), 1e-9)
        close(
            np.exp(jax.jit(gamma_ratio.quantile)(a, 0 * b + gamma_ratio.CERTAIN, levels)),
            stats.gamma(a).ppf(p) / a,
            1e-9,
        )


@pytest.mark.parametrize("size", [1, 3, 6])
def test_small_linear_algebra(size):
    matrices = np.random.default_rng(size).normal(size=(5, size, size))
    definite = matrices @ matrices.mT + np.eye(size)
    last, (root, least) = (np.moveaxis(matrices, 0, -1), jax.jit(linalg.inverse_root)(np.moveaxis(definite, 0, -1)))
    close(jax.jit(linalg.log_abs_det)(last), np.linalg.slogdet(matrices)[1], 1e-11)
    close(np.moveaxis(jax.jit(linalg.inverse)(last), -1, 0), np.linalg.inv(matrices), 1e-9)
    close(np.einsum("ikb,jkb->bij", root, root), np.linalg.inv(definite), 1e-10)
    assert (least > 0).all() and (jax.jit(linalg.inverse_root)(-np.moveaxis(definite, 0, -1))[1] < 0).all()
