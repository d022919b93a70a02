"""Redistributed loads and service lives, beside ssrjax's own plain integral on the same laws."""

import time

import jax
import numpy as np

import ssrjax as ssr

STRENGTH = ssr.Weibull(shape=8.0, scale=1.0)


def times(call):
    """Of the first call, and of the best of three more."""
    found = []
    for _ in range(4):
        begin = time.perf_counter()
        assert np.isfinite(jax.block_until_ready(call())).all()
        found.append(time.perf_counter() - begin)
    return found[0], min(found[1:])


def batch_table(count):
    stress = ssr.LogNormal(mu=np.log(np.random.default_rng(0).uniform(0.25, 0.45, count)), sigma=0.1)

    def life(system, degradation=None):
        return ssr.service_life(STRENGTH, stress, system, rate=12.0, degradation=degradation).cdf(50.0)

    calls = {
        "plain": lambda system: ssr.failure_probability(STRENGTH, stress, system),
        "redistributed": lambda system: ssr.failure_probability(STRENGTH, stress, system.with_loading("redistributed")),
        "service life": life,
        "with degradation": lambda system: life(system, lambda t: 1 - 0.003 * t),
        "and redistributed": lambda system: life(system.with_loading("redistributed"), lambda t: 1 - 0.003 * t),
    }
    print(f"\n{count:,} failure probabilities: the first and the warm seconds, and each over the plain integral's")
    for system in (ssr.s_out_of_k(3, 4), ssr.parallel(10)):
        plain = None
        for name, call in calls.items():
            found = times(lambda call=call, system=system: call(system))
            first, warm = np.divide(found, plain := plain or found)
            print(f"  {system!s:13}{name:19}{found[0]:7.1f}{found[1]:8.3f}{first:7.1f}{warm:7.1f}", flush=True)


def growth_table():
    print("\nOne parallel bundle under a fixed load: the warm seconds, and the power of k by which they grew")
    load, last = ssr.Discrete([0.6], [1.0]), None
    for k in (125, 250, 500, 1000):
        system = ssr.parallel(k).with_loading("redistributed")
        warm = times(lambda system=system: ssr.failure_probability(STRENGTH, load, system))[1]
        print(f"  {k:5}{warm:8.3f}" + (f"{np.log2(warm / last):6.1f}" if last else ""), flush=True)
        last = warm


def races(scale):
    batch_table(int(2e4 * scale))
    growth_table()
    return []
