"""Shared-shape fits with Wald intervals: speed beside three peers, memory, and growth with the sample size."""

import resource

import jax
import numpy as np
import peers
from timing import race

import ssrjax as ssr

PAIRS = 100_000


def draw(count, size=30):
    rng, samples = np.random.default_rng(0), []
    for power in (3.0, 1.5):
        x = rng.exponential(1 / power, (count, size))
        samples.append(np.power(x, -0.5, out=x))
    return samples


def with_ssrjax(x, y):
    found = ssr.estimate(ssr.fit(x, y, ssr.InverseWeibull, shared="shape"), ssr.s_out_of_k(3, 5), method="wald")
    return found.value, found.lower, found.upper


def memory():
    """First, since a process's peak never falls."""
    x, y = draw(1_000_000)
    jax.block_until_ready(with_ssrjax(x[:5000], y[:5000]))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    jax.block_until_ready(with_ssrjax(x, y))
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10
    print(f"A million pairs raise the peak memory by {grown:.0f} MiB, outputs and the fit's copy of the data included.")


def main():
    ssr.configure()
    memory()
    x, y = draw(PAIRS)
    runners = {
        "ssrjax": (lambda: with_ssrjax(x, y), PAIRS),
        "Numba, 2 threads": (lambda: peers.with_numba(x, y), PAIRS),
        "NumPy": (lambda: peers.with_numpy(x, y), PAIRS),
        "SciPy loop": (lambda: peers.with_scipy(x[:500], y[:500]), 500),
    }
    results = race(f"{PAIRS:,} pairs of 30 + 30 values, fit and Wald interval, from NumPy arrays", PAIRS, runners)
    for result in results.values():
        np.testing.assert_allclose(result, np.array(results["ssrjax"])[:, : len(result[0])], rtol=1e-8)

    samples = {size: draw(1, size)[0][0] for size in (100_000, 1_000_000)}
    runners = {f"n = {n:,}": (lambda x=x: ssr.fit_sample(x, ssr.Weibull).loglik, 1) for n, x in samples.items()}
    race("One Weibull fit", 1, runners)


if __name__ == "__main__":
    main()
