"""On a GPU, a race with hand-written CUDA. Without one, what the programs for a GPU would launch and move."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import ssrjax as ssr
from benchmarks.gpu import counts
from benchmarks.race import Race, Runner
from benchmarks.workloads import fits, integral

POWERS = 3.0, 1.5
STATISTICS = "bias", "mse", "coverage"


def estimator(key, x, y):
    return ssr.estimate(ssr.fit(x, y, ssr.InverseWeibull, shared="shape"), fits.SYSTEM, method="wald")


def study(replications, powers=POWERS):
    laws = (ssr.InverseWeibull(shape=2.0, scale=power**0.5) for power in powers)
    table = ssr.study(jax.random.key(0), estimator, *laws, fits.SYSTEM, n=30, replications=replications)
    return [[getattr(source, name) for name in STATISTICS] for source in (table, table.mcse)]


def bootstraps(x, y):
    fit = ssr.fit(x, y, ssr.InverseWeibull, shared="shape")
    return ssr.bootstrap(jax.random.key(0), fit, fits.SYSTEM, resamples=1000, interval="percentile").lower


def same_fits(ours, theirs):
    """ssrjax keeps an interval within [0, 1]."""
    tolerance = 1e-8 if theirs.dtype == np.float64 else 2e-3
    np.testing.assert_allclose(ours, theirs.get().clip(0, 1), tolerance, tolerance)


def same_study(ours, theirs):
    found, error = np.reshape(ours, (2, -1))
    np.testing.assert_array_less(np.abs(found - theirs), 5 * 2**0.5 * error)


def same_integrals(ours, theirs):
    np.testing.assert_allclose(ours, theirs.get(), 1e-9 if theirs.dtype == np.float64 else 2e-3)


def beside_cuda(scale):
    from benchmarks.gpu.peers import Peers  # CuPy is installed only beside a GPU

    count, cuda = int(1e6 * scale), Peers(jnp.zeros(()).dtype.type)
    host = [side.astype(cuda.real) for side in fits.draw(count)]
    data, placed = list(map(jnp.asarray, host)), list(map(cuda.place, host))
    for how, ours, theirs in (
        ("under jit", functools.partial(jax.jit(fits.with_ssrjax), *data), placed),
        ("eagerly", functools.partial(fits.with_ssrjax, *data), placed),
        ("eagerly, from NumPy", functools.partial(fits.with_ssrjax, *host), host),
    ):
        peer = Runner("CUDA", functools.partial(cuda.fits, *theirs), 1 / 2, rtol=None)
        yield Race(f"{count:,} shared-shape fits with wald intervals, {how}", ours, [peer], check=same_fits)
    for total in (10 * count, 100 * count):
        peer = Runner("CUDA", functools.partial(cuda.study, *POWERS, total), 1 / 2, rtol=None)
        yield Race(f"A study of {total:,} replications", functools.partial(study, total), [peer], 3, same_study)
    peer, few = Runner("as many plain fits", lambda: fits.with_ssrjax(*data), 1 / 2, rtol=None), count // 1000
    sets = [side[:few] for side in data]
    yield Race(f"1,000 resamples of each of {few:,} data sets", lambda: bootstraps(*sets), [peer])
    cases = integral.cases(count).astype(cuda.real)
    ours = functools.partial(integral.with_ssrjax, *map(jnp.asarray, cases))
    peer = Runner("CUDA", functools.partial(cuda.integrals, *map(cuda.place, cases)), 1 / 2, rtol=None)
    yield Race(f"{count:,} Weibull-against-lognormal failure probabilities", ours, [peer], check=same_integrals)


def races(scale):
    if jax.default_backend() == "gpu":
        yield from beside_cuda(scale)
    else:
        print("\nThere is no GPU, so these programs are compiled for an H100.")
        counts.report(["fit", "study", "integral"])
