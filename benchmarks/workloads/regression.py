"""Weibull regressions of 50 values on one covariate, of which about 30% are censored at random."""

import time

import jax
import lifelines
import numpy as np
import pandas as pd

import ssrjax as ssr
from benchmarks.race import Race, Runner


def with_ssrjax(values, censored, celsius):
    sample = ssr.Sample(values, censored=censored, covariates={"celsius": celsius})
    found = ssr.fit_sample(sample, ssr.Weibull, regress={"scale": ["celsius"]}).parameters
    return found["shape"], found["scale.intercept"], found["scale.celsius"]


def with_lifelines(values, censored, celsius):
    def one(x, c, t):
        frame = pd.DataFrame({"value": x, "failed": ~c, "celsius": t})
        found = lifelines.WeibullAFTFitter().fit(frame, "value", "failed").params_
        return np.exp(found["rho_", "Intercept"]), found["lambda_", "Intercept"], found["lambda_", "celsius"]

    return np.transpose(list(map(one, values, censored, celsius)))


def data(count):
    generator = np.random.default_rng(0)
    celsius = generator.uniform(20, 200, (count, 50))
    lives, limits = generator.weibull(2.0, (2, count, 50)) * [[[100]], [[153]]] * np.exp(-0.01 * celsius)
    return np.minimum(lives, limits), lives > limits, celsius


def first_call(fit):
    jax.clear_caches()
    begin = time.perf_counter()
    jax.block_until_ready(fit())
    return time.perf_counter() - begin


def first_calls(values, censored, celsius):
    """The best of three, each with nothing compiled."""
    plain, regressed = np.min(
        [
            [
                first_call(lambda: ssr.fit_sample(ssr.Sample(values, censored=censored), ssr.Weibull).parameters),
                first_call(lambda: with_ssrjax(values, censored, celsius)),
            ]
            for _ in range(3)
        ],
        0,
    )
    return f"{regressed:.2f} s, which is {regressed / plain:.2f} times a plain fit's"


def races(scale):
    for count in (int(1e4 * scale), int(1e5 * scale)):
        columns = data(count)

        def check(*_, columns=columns):
            one = first_calls(*(x[0] for x in columns))
            return f"A first call takes {first_calls(*columns)}. For one data set it takes {one}. The target is 2."

        peer = Runner("lifelines", lambda c=columns: with_lifelines(*(x[:20] for x in c)), 1000, 20 / count, 1e-3)
        title = f"{count:,} censored Weibull regressions of 50 values"
        yield Race(title, lambda c=columns: with_ssrjax(*c), [peer], 3, check if count <= 1e4 * scale else None)
