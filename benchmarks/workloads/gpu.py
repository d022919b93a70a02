"""On a GPU, a race with hand-written CUDA. Without one, what the programs for a GPU would launch and move."""

import jax
import jax.numpy as jnp
import numpy as np

import ssrjax as ssr
from benchmarks.gpu import offline
from benchmarks.race import Race, Runner
from benchmarks.workloads import fits

POWERS = 3.0, 1.5
STATISTICS = "bias", "mse", "coverage"
LANES = 2**14
"""Of a program that is only compiled. They are one chunk on a GPU, and many on a CPU."""


def estimator(key, x, y):
    return ssr.estimate(ssr.fit(x, y, ssr.InverseWeibull, shared="shape"), fits.SYSTEM, method="wald")


def study(replications, powers=POWERS):
    laws = (ssr.InverseWeibull(shape=2.0, scale=power**0.5) for power in powers)
    table = ssr.study(jax.random.key(0), estimator, *laws, fits.SYSTEM, n=30, replications=replications)
    return [[getattr(source, name) for name in STATISTICS] for source in (table, table.mcse)]


def integrals(shape, scale, sigma):
    return ssr.failure_probability(ssr.Weibull(shape=shape, scale=scale), ssr.LogNormal(mu=0.0, sigma=sigma))


def value_and_error(x, y):
    found = estimator(None, x, y)
    return found.value, found.se


def same_fits(ours, theirs):
    """ssrjax keeps an interval within [0, 1]."""
    tolerance = 1e-8 if theirs.dtype == np.float64 else 2e-3
    np.testing.assert_allclose(ours, theirs.get().clip(0, 1), tolerance, tolerance)


def same_study(ours, theirs):
    found, error = np.reshape(ours, (2, -1))
    np.testing.assert_array_less(np.abs(found - theirs), 5 * 2**0.5 * error)


def beside_cuda(scale):
    from benchmarks.gpu.peers import Peers  # CuPy is installed only beside a GPU

    count, cuda = int(1e6 * scale), Peers(jnp.zeros(()).dtype.type)
    host = [side.astype(cuda.real) for side in fits.draw(count)]
    for place, ours, theirs in (
        ("the GPU", list(map(jnp.asarray, host)), list(map(cuda.place, host))),
        ("NumPy", host, host),
    ):
        peer = Runner("CUDA", lambda data=theirs: cuda.fits(*data), 1 / 3, rtol=None)
        title = f"{count:,} shared-shape fits with wald intervals, of data in {place}"
        yield Race(title, lambda data=ours: fits.with_ssrjax(*data), [peer], check=same_fits)
    peer = Runner("CUDA", lambda: cuda.study(*POWERS, 10 * count), 1 / 3, rtol=None)
    yield Race(f"A study of {10 * count:,} replications", lambda: study(10 * count), [peer], 3, same_study)


def report_traffic():
    print("\nThere is no GPU, so these programs are compiled for an H100 and not run.")
    if not offline.has_compiler():
        print(f"  {offline.INSTALL}")
        return
    for title, function, shapes in (
        ("Shared-shape fits of 30 + 30 values, with standard errors", value_and_error, [(LANES, 30)] * 2),
        ("The replications of a study of those fits", lambda powers: study(LANES, powers), [(2,)]),
        ("Weibull-against-lognormal failure probabilities", integrals, [(LANES,)] * 3),
    ):
        print(f"\n{title}\n  {'':44}{'kernels':>8}{'bytes a lane':>14}")
        for stretch in offline.stretches(offline.compile_for_gpu(function, *shapes)):
            name = "  " * stretch.depth + stretch.name
            print(f"  {name:44}{len(stretch.moved):8}{sum(stretch.moved) / LANES:14,.0f}", flush=True)


def races(scale):
    if jax.default_backend() == "gpu":
        yield from beside_cuda(scale)
    else:
        report_traffic()
