"""The closed forms and worked examples of the five source papers, through the public API."""

import jax
import numpy as np
import pytest

import ssrjax as ssr
from tests.support import close, reference

PAPERS = reference("papers")


def exp(rate):
    return ssr.Exponential(rate=rate)


def r_min(s, k, delta):
    return ssr.r_sk(delta, np.asarray(s), k, closure="min")


def least_k(delta):
    k = np.arange(5, 5000)
    return k[np.argmax(r_min(5, k, delta) > 0.5)]


def order(r, rates):
    return ssr.OrderStatistic(list(map(exp, rates)), rank=r)


def geometric(s, k, a1, a2, q, shift=0.0):
    return ssr.reliability(
        ssr.Shifted(ssr.Geometric(p=1 - q**a1), shift), ssr.Geometric(p=1 - q**a2), ssr.s_out_of_k(s, k)
    )


def bernoulli(s, k, a1, a2, q):
    coin = ssr.Discrete([0, 1], [q, 1 - q])
    return ssr.reliability(*(ssr.ProportionalReversedHazard(coin, a) for a in (a1, a2)), ssr.s_out_of_k(s, k))


def fitted(sample, family, **fixed):
    return ssr.fit_sample(sample, family, fixed=fixed).distribution


def loaded(system, loading):
    def value(strength_rate, stress_rate, signature):
        assert list(map(str, system.signature)) == signature
        return ssr.reliability(exp(strength_rate), exp(stress_rate), system.with_loading(loading))

    return value


def exponential(system):
    return lambda strength_rate, stress_rate: ssr.reliability(exp(strength_rate), exp(stress_rate), system)


def shocked(system):
    return lambda rates, shock, stress_rate: ssr.reliability(
        ssr.MarshallOlkin(rates=rates, shock=shock), exp(stress_rate), system
    )


def laplace(theta1, theta2, phi1, phi2):
    return ssr.reliability(ssr.Laplace(loc=theta1, scale=phi1), ssr.Laplace(loc=theta2, scale=phi2))


def gumbel(mu1, sigma1, mu2, sigma2):
    return ssr.reliability(ssr.Gumbel(loc=mu1, scale=sigma1), ssr.Gumbel(loc=mu2, scale=sigma2))


def weibull(scale1, scale2, shape1, shape2):
    return ssr.reliability(ssr.Weibull(shape=shape1, scale=scale1), ssr.Weibull(shape=shape2, scale=scale2))


def inverse_weibull(s, k, alpha, beta):
    return ssr.reliability(*(ssr.InverseWeibull(shape=2.0, scale=a**0.5) for a in (alpha, beta)), ssr.s_out_of_k(s, k))


def variance_factor(s, k):
    return lambda gamma: (gamma * jax.grad(lambda delta: ssr.r_sk(delta, s, k, closure="max"))(gamma)) ** 2


KHANJARI = {
    "example1": ssr.series(0, ssr.parallel(1, 2)),
    "example2": ssr.series(0, ssr.parallel(1, ssr.series(2, 3))),
    "bridge": ssr.bridge(),
}
EXAMPLES = {
    **dict.fromkeys(["theorem1", "theorem3", "theorem4", "R11"], r_min),
    "theorem2": lambda s, k, delta: ssr.r_sk(delta, np.asarray(s), k, closure="max"),
    "dR_ddelta": lambda s, k, delta: jax.grad(lambda d: r_min(s, k, d))(delta),
    "smallest_k_with_R5k_above_half": least_k,
    "order_cdf (printed: a0 = all k)": lambda r, rates, t: order(r, rates).cdf(t),
    "order_cdf (printed: a0 = first k-i)": lambda r, rates, t: order(r, rates).cdf(t),
    "order_mean": lambda r, rates: order(r, rates).mean(),
    "order_cdf_Fmax": lambda r, exponents, baseline_cdf: ssr.OrderStatistic(
        [ssr.PowerFunction(shape=a, scale=1.0) for a in exponents], rank=r
    ).cdf(baseline_cdf),
    "eq8 weibull minimum (c=r)": lambda scales, shape, t: ssr.Minimum(
        [ssr.Weibull(shape=shape, scale=a) for a in scales]
    ).cdf(t),
    "geometric strict (S(x)=q^(a x), x=1,2,..)": geometric,
    "geometric ties survive": lambda **given: geometric(**given, shift=0.5),
    "bernoulli strict (F(0)=q^a)": bernoulli,
    "geometric: large-sample limit of estimator (16)": lambda a, q: (
        -1 / ssr.Geometric(p=1 - q**a).expect(ssr.Geometric(p=1 - q).logsf)
    ),
    "weibull R11, different shapes": lambda strength_shape, stress_shape, scale: weibull(
        scale, scale, strength_shape, stress_shape
    ),
    "weibull R11, scales a1, a2": lambda a1, a2, shape: weibull(a1, a2, shape, shape),
    "exact Var(a-hat)": lambda a, n: ssr.Gamma(shape=n, scale=1 / a).expect(
        lambda total: (n / total - n * a / (n - 1)) ** 2
    ),
    "mle weibull scale, shape 2": lambda sample: fitted(sample, ssr.Weibull, shape=2).scale,
    "mle weibull exponent, shape 2": lambda sample: fitted(sample, ssr.Weibull, shape=2).scale ** -2,
    "mle pareto m0=0.1": lambda sample: fitted(sample, ssr.Pareto, scale=0.1).shape,
    "mle kumaraswamy c=2": lambda sample: fitted(sample, ssr.Kumaraswamy, a=2).b,
    "mle power c=2": lambda sample: fitted(sample, ssr.PowerFunction, scale=2).shape,
    **{f"{name} common stress": loaded(system, "common") for name, system in KHANJARI.items()},
    **{f"{name} separate stresses": loaded(system, "separate") for name, system in KHANJARI.items()},
    "1.3": exponential(None),
    "1.5": lambda alpha, beta, lam: ssr.reliability(*(ssr.Lomax(shape=a, scale=1 / lam) for a in (alpha, beta))),
    "1.6 P(X<Y)": lambda mu1, sd1, mu2, sd2: ssr.failure_probability(
        ssr.Normal(loc=mu1, scale=sd1), ssr.Normal(loc=mu2, scale=sd2)
    ),
    **dict.fromkeys(["1.7", "1.8", "laplace equal scales"], laplace),
    **dict.fromkeys(["1.10", "1.11"], gumbel),
    "1.15": lambda theta1, theta2, shape: weibull(theta1, theta2, shape, shape),
    "2.4": exponential(ssr.parallel(2)),
    "2.7": exponential(ssr.series(2)),
    "3.4": lambda rate, t: ssr.OrderStatistic(exp(rate), 3, rank=2).sf(t),
    "3.6": exponential(ssr.series(0, ssr.parallel(1, 2))),
    **dict.fromkeys(["3.15", "3.16"], shocked(ssr.s_out_of_k(2, 3))),
    "3.21": shocked(ssr.parallel(2)),
    "3.23": shocked(ssr.series(2)),
    "3.17": lambda alpha, strength_rate, stress_rate: ssr.reliability(
        ssr.FGM(exp(strength_rate), alpha=alpha, size=3), exp(stress_rate), ssr.s_out_of_k(2, 3)
    ),
    **dict.fromkeys(["table1", "table1 misprint"], inverse_weibull),
    "eq1 middle line": lambda s, k, gamma: inverse_weibull(s, k, 1.0, gamma),
    "AV(R13)/(1/n+1/m)": variance_factor(1, 3),
    "AV(R35)/(1/n+1/m)": variance_factor(3, 5),
}


@pytest.mark.parametrize("paper", ["main", "khanjari_sadegh", "ozler", "shawky_khan"])
def test_examples(paper):
    for row in PAPERS[paper]:
        if row["name"].startswith("FGM n=3"):
            ssr.FGM(exp(1.0), alpha=row["value"], size=3)
            with pytest.raises(ValueError, match="alpha"):
                ssr.FGM(exp(1.0), alpha=row["value"] * 1.000001, size=3)
        elif not row["name"].startswith("theorem7"):
            assert EXAMPLES[row["name"]](**row["params"]) == pytest.approx(row["value"], rel=1e-10), row


def test_the_coverage_of_the_main_papers_interval():
    row = next(row for row in PAPERS["main"] if row["name"].startswith("theorem7"))
    n, m, s, k, delta = row["params"].values()
    rng, truth = np.random.default_rng(0), r_min(s, k, delta)
    fit = ssr.fit(rng.exponential(size=(50_000, n)), rng.exponential(1 / delta, (50_000, m)), ssr.Exponential)
    found = ssr.estimate(fit, ssr.s_out_of_k(s, k), method="wald")
    close(np.mean((found.lower < truth) & (truth < found.upper)), row["value"], 0, 0.005)


@pytest.mark.slow
def test_pandit_and_kantu():
    def both(rates, k, r):
        systems = [block(k).with_loading("common", stresses=r) for block in (ssr.parallel, ssr.series)]
        return ssr.reliability(exp(rates[0]), exp(rates[1]), systems)

    for row in PAPERS["pandit_kantu"]:
        rates = np.array([row["theta1"], row["theta2"]])
        close(both(rates, row["k"], row["r"]), [row["Rp"], row["Rs"]], 1e-13)
        close(jax.jacfwd(both)(rates, row["k"], row["r"]), [row["grad_Rp"], row["grad_Rs"]], 1e-12)
    for row in PAPERS["pandit_kantu_large"][::20]:  # where the paper's alternating sums have lost every digit
        close(both([1.0, 2.5], row["size"], row["size"]), [row["Rp_kk"], row["Rs_kk"]], 1e-12)
