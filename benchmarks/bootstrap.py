"""Percentile bootstraps of the carbon fibre analysis."""

import jax
import numba
import numpy as np
import peers
from scipy import stats
from timing import race

import ssrjax as ssr

RESAMPLES = 10_000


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
        out[i] = peers.numba_wald(peers.numba_fit(u, v)[0], 0.0)[0]
    return np.quantile(out, np.array([0.025, 0.975]))


def with_scipy(x, y):
    def statistic(x, y, axis):
        return peers.with_numpy(x, y)[0]

    return stats.bootstrap((x, y), statistic, n_resamples=RESAMPLES, method="percentile", batch=500).confidence_interval


def main():
    ssr.configure()
    x, y = ssr.datasets.carbon_fibre()
    fit, system = ssr.fit(x, y, ssr.InverseWeibull, shared="shape"), ssr.s_out_of_k(3, 5)

    def with_ssrjax(kind):
        found = ssr.bootstrap(jax.random.key(0), fit, system, resamples=RESAMPLES, kind=kind, interval="percentile")
        return found.lower, found.upper

    for kind, model in (("parametric", np.array(list(fit.parameters.values()))), ("nonparametric", np.empty(0))):
        runners = {
            "ssrjax": (lambda kind=kind: with_ssrjax(kind), RESAMPLES),
            "Numba, 2 threads": (lambda model=model: with_numba(x, y, model, RESAMPLES), RESAMPLES),
        }
        if kind == "nonparametric":
            runners["scipy.stats.bootstrap, vectorised"] = (lambda: with_scipy(x, y), RESAMPLES)
        results = race(f"{RESAMPLES:,} {kind} resamples of the carbon fibre data", RESAMPLES, runners, rounds=15)
        for result in results.values():
            np.testing.assert_allclose(result, results["ssrjax"], atol=0.01)


if __name__ == "__main__":
    main()
