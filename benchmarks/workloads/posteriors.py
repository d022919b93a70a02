"""Posteriors of R for a Weibull strength and a Weibull stress, with four parameters and 15 + 12 values."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import ssrjax as ssr
from benchmarks.race import Race, Runner

PRIORS = {"strength.shape": (4, 1), "strength.scale": (9, 0.3), "stress.shape": (3, 1), "stress.scale": (4, 0.5)}
"""The shape and the scale of each gamma prior."""
WARMUP, STEPS, LOOPED = 500, 4500, 8


def with_ssrjax(x, y, seed=0):
    priors = {name: ssr.Gamma(shape=shape, scale=scale) for name, (shape, scale) in PRIORS.items()}
    post = ssr.sample_posterior(jax.random.key(seed), ssr.fit(x, y, ssr.Weibull), priors=priors)
    return post.mean, post.effective_size, post.std


def model(x, y):
    drawn = {name: numpyro.sample(name, dist.Gamma(shape, 1 / scale)) for name, (shape, scale) in PRIORS.items()}
    numpyro.sample("x", dist.Weibull(drawn["strength.scale"], drawn["strength.shape"]), obs=x)
    numpyro.sample("y", dist.Weibull(drawn["stress.scale"], drawn["stress.shape"]), obs=y)


def sampler():
    chain = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=STEPS, progress_bar=False, jit_model_args=True)

    def run(x, y):
        chain.run(jax.random.key(0), x, y)
        return chain.get_samples()

    return run


def with_nuts(run, x, y):
    """NumPyro has no R, so it is given ssrjax's."""

    def one(x, y):
        drawn = run(x, y)
        laws = (
            ssr.Weibull(shape=drawn[f"{side}.shape"], scale=drawn[f"{side}.scale"]) for side in ("strength", "stress")
        )
        r = np.asarray(ssr.reliability(*laws))
        return r.mean(), effective_sample_size(r[None]), r.std()

    return np.transpose(list(map(one, x[:LOOPED], y[:LOOPED])))


def races(scale):
    generator, count = np.random.default_rng(0), int(1000 * scale)
    x, y = 3 * generator.weibull(4, (count, 15)), 1.8 * generator.weibull(3, (count, 12))

    def check(ours, theirs, *_):
        np.testing.assert_array_less(abs(ours[0][:LOOPED] - theirs[0]), 0.1 * theirs[2])
        # The spread between two keys measures what the lattice's draws are worth, which their weights understate.
        worth = 2 / np.mean(((with_ssrjax(x, y, 1)[0] - ours[0]) / ours[2]) ** 2)
        return (
            f"Effective sizes: {np.mean(theirs[1]):,.0f} for NUTS, and {np.mean(ours[1]):,.0f} for ssrjax by its "
            "weights. "
            f"Its means are as precise as those of {worth:,.0f} independent draws."
        )

    plain, compiled = sampler(), jax.jit(lambda x, y: sampler()(x, y))
    peers = [
        Runner("NUTS, by MCMC.run", lambda: with_nuts(plain, x, y), 100, LOOPED / count, None),
        Runner("NUTS, with MCMC.run under jit", lambda: with_nuts(compiled, x, y), None, LOOPED / count, None),
    ]
    yield Race(f"{count:,} posteriors of four parameters", lambda: with_ssrjax(x, y), peers, 1, check)
