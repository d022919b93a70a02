"""Weibull fits of 50 values, of which about 30% are censored at random."""

import numpy as np
import surpyval
from scipy import stats

import ssrjax as ssr
from benchmarks.race import Race, Runner


def with_ssrjax(values, censored):
    law = ssr.fit_sample(ssr.Sample(values, censored=censored), ssr.Weibull).distribution
    return law.shape, law.scale


def with_scipy(values, censored):
    data = map(stats.CensoredData.right_censored, values, censored)
    return np.transpose([stats.weibull_min.fit(each, floc=0)[::2] for each in data])


def with_surpyval(values, censored):
    return np.transpose(
        [surpyval.Weibull.fit(x, c.astype(int)).params[::-1] for x, c in zip(values, censored, strict=True)]
    )


def races(scale):
    lives, limits = np.random.default_rng(0).weibull(2.0, (2, count := int(1e4 * scale), 50)) * [[[100]], [[153]]]
    values, censored = np.minimum(lives, limits), lives > limits
    peers = [
        Runner(name, lambda peer=peer: peer(values[:20], censored[:20]), 1000, 20 / count, 1e-4)
        for name, peer in (("SciPy", with_scipy), ("SurPyval", with_surpyval))
    ]
    yield Race(f"{count:,} censored Weibull fits of 50 values", lambda: with_ssrjax(values, censored), peers)
