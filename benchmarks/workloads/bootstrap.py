"""Percentile bootstraps of the carbon fibre analysis."""

import jax
import numba
import numpy as np
from scipy import stats

import ssrjax as ssr
from benchmarks.race import Race, Runner
from benchmarks.workloads import shared_shape


@numba.njit(parallel=True, fastmath=True)
def with_numba(x, y, model, resamples):
    """`model` is the shape and both scales, or empty to resample the data."""
    out = np.empty(resamples)
    for i in numba.prange(resamples):
        u, v = np.empty_like(x), np.empty_like(y)
        for side, (data, drawn) in enumerate(((x, u), (y, v))):
            for j in range(len(data)):
                if len(model):
                    drawn[j] = model[1 + side] * np.random.exponential() ** (-1 / model[0])
                else:
                    drawn[j] = data[np.random.randint(len(data))]
        out[i] = shared_shape.numba_wald(shared_shape.numba_fit(u, v)[0], 0.0)[0]
    return np.quantile(out, np.array([0.025, 0.975]))


def with_scipy(x, y, resamples, vectorised):
    def statistic(x, y, axis=-1):
        return (shared_shape.with_numpy if vectorised else shared_shape.scipy_fit)(x, y)[0]

    options = {"n_resamples": resamples, "method": "percentile", "batch": 500, "vectorized": vectorised, "rng": 0}
    return stats.bootstrap((x, y), statistic, **options).confidence_interval


def races(scale):
    x, y = ssr.datasets.carbon_fibre()
    fit, system, count = ssr.fit(x, y, ssr.InverseWeibull, shared="shape"), ssr.s_out_of_k(3, 5), int(1e4 * scale)

    def with_ssrjax(kind):
        found = ssr.bootstrap(jax.random.key(0), fit, system, resamples=count, kind=kind, interval="percentile")
        return found.lower, found.upper

    for kind, model in (("parametric", np.array(list(fit.parameters.values()), float)), ("nonparametric", np.empty(0))):
        peers = [Runner("Numba", lambda model=model: with_numba(x, y, model, count), 2.5, rtol=0.01)]
        if kind == "nonparametric":
            peers += [
                Runner(
                    "scipy.stats.bootstrap, a SciPy fit", lambda: with_scipy(x, y, 1000, False), 100, 1000 / count, 0.02
                ),
                Runner("the same, with a vectorised fit", lambda: with_scipy(x, y, count, True), 100, rtol=0.01),
            ]
        yield Race(
            f"{count:,} {kind} resamples of the carbon fibre data", lambda kind=kind: with_ssrjax(kind), peers, 9
        )
