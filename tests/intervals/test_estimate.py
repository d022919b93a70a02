import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import det
from scipy import optimize, stats

import ssrjax as ssr
from tests.support import close, differences, single

X, Y = ssr.datasets.carbon_fibre()
SYSTEM = ssr.s_out_of_k(3, 5)
CARBON = {
    "wald": [0.7346421, 0.8652947],
    "logit": [0.7266826, 0.8574583],
    "profile": [0.725820, 0.857235],
    "rstar": [0.7230273, 0.855716],
}


def carbon(x=X, y=Y):
    return ssr.fit(x, y, ssr.InverseWeibull, shared="shape")


@pytest.mark.parametrize("method", CARBON)
def test_carbon_fibre(method, compilations):
    for unit in (1.0, 1e-9, 1e9):
        compilations.clear()
        found = ssr.estimate(carbon(X * unit, Y * unit), [ssr.s_out_of_k(1, 3), SYSTEM], method=method)
        close(found.value, [0.9101249, 0.7999684], 0, 1e-7)
        close([found.se[1], found.lower[1], found.upper[1]], [0.03333035, *CARBON[method]], 0, 2e-7)
        close([found.failure.upper, found.failure.lower], [1 - found.lower, 1 - found.upper], 1e-13)
    ssr.estimate(carbon(X[1:], Y[2:]), [ssr.s_out_of_k(1, 3), SYSTEM], method=method, level=0.9)
    assert not compilations


@pytest.mark.slow
def test_one_sided_bounds_and_the_singular_point_of_rstar():
    lower = ssr.estimate(carbon(), SYSTEM, level=0.975, side="lower")
    assert (lower.method, lower.upper, lower.failure.lower, lower.failure.side) == ("rstar", 1, 0, "upper")
    close(lower.lower, CARBON["rstar"][0], 0, 2e-7)
    bounds = np.array(
        [ssr.estimate(carbon(), SYSTEM, level=p, side="lower").lower for p in np.linspace(0.45, 0.55, 101)]
    )
    close(np.diff(bounds, 2), 0, 0, 2e-6)


def test_with_a_known_shape_wald_is_the_papers_and_auto_is_exact():
    fit = ssr.fit(X, Y, ssr.InverseWeibull, fixed={"shape": carbon().strength.shape})
    wald, exact = ssr.estimate(fit, SYSTEM, method="wald"), ssr.estimate(fit, SYSTEM)
    close([wald.lower, wald.upper], [0.741290, 0.858647], 0, 1e-6)
    assert exact.method == "exact"
    close(
        [exact.lower, exact.upper],
        ssr.r_sk(fit.delta / stats.f(138, 126).ppf([0.025, 0.975]), 3, 5, closure="max"),
        1e-11,
    )


def test_exact_for_type_two_censoring_against_a_known_stress():
    fit = ssr.fit(ssr.Sample.progressive([1.0, 2.0, 4.0], [2, 0, 3]), ssr.Discrete([0.5], [1.0]), ssr.Exponential)
    found = ssr.estimate(fit, method="exact")
    close([found.lower, found.upper], np.exp(-0.5 * stats.chi2(6).ppf([0.975, 0.025]) / 42), 1e-11)


@pytest.mark.slow
def test_bounds_keep_their_accuracy_at_1e_15():
    x, y = np.random.default_rng(0).exponential([[1e15], [1.0]], (2, 20))
    fit, found = ssr.fit(x, y, ssr.Exponential), {}
    for method in ("exact", "rstar", "profile", "logit"):
        found[method] = ssr.estimate(fit, method=method).failure
    exact = stats.f(40, 40).ppf([0.025, 0.975]) * y.mean() / x.mean()
    for method, rtol in (("exact", 1e-10), ("rstar", 1e-4), ("profile", 0.01), ("logit", 0.01)):
        close([found[method].lower, found[method].upper], exact, rtol)


@pytest.mark.slow
def test_a_quantile_bound_agrees_with_the_noncentral_t():
    x = np.random.default_rng(1).normal(100, 5, 20)
    found = ssr.estimate(ssr.fit_sample(x, ssr.Normal), lambda law: law.ppf(0.1), transform="identity", side="lower")
    factor = stats.nct(19, stats.norm.isf(0.1) * np.sqrt(20)).ppf(0.95) / np.sqrt(20)
    close((x.mean() - found.lower) / x.std(ddof=1), factor, 5e-3)
    assert found.upper == np.inf and not hasattr(found, "failure")


@pytest.mark.slow
def test_the_profile_finds_the_global_constrained_maximum():
    """Equal spreads far apart are where either side can take the blame."""
    rng = np.random.default_rng(3)
    x, y = rng.normal([[[9.0]], [[0.0]]], 1, (2, 200, 4))
    found = ssr.estimate(ssr.fit(x, y, ssr.Normal), method="profile", level=0.999)
    assert found.converged.all()
    ratios = np.exp(np.linspace(-2.5, 4, 500))
    for i in range(0, 200, 5):
        index = stats.norm.isf(found.failure.upper[i])

        def deviance(u, v, i=i, index=index):  # with the means maximised out
            a, b = u * x[i].std(), v * y[i].std()
            gap = x[i].mean() - y[i].mean() - index * np.hypot(a, b)
            return 4 * (2 * np.log(u * v) + u**-2 + v**-2 - 2 + gap**2 / (a**2 + b**2))

        start = np.unravel_index(deviance(ratios[:, None], ratios).argmin(), (500, 500))
        best = optimize.minimize(
            lambda p: deviance(*p), ratios[list(start)], method="Nelder-Mead", options={"fatol": 1e-11, "xatol": 1e-7}
        )
        close(best.fun, stats.chi2(1).ppf(0.999), 1e-5)


@pytest.mark.slow
def test_the_integral_and_the_closed_form_give_the_same_bounds():
    fit = ssr.fit(X, ssr.Exponential(rate=30.0), ssr.Exponential)
    general = ssr.estimate(
        ssr.fit(X, ssr.Scaled(ssr.Exponential(rate=30.0), 1.0), ssr.Exponential), SYSTEM, method="rstar"
    )
    closed = ssr.estimate(fit, SYSTEM, method="rstar")
    close([general.failure.lower, general.failure.upper], [closed.failure.lower, closed.failure.upper], 1e-6)


def signed_roots(failure):
    """r and r* for 3-of-5 Weibull parts under a lognormal stress, on the carbon fibre data, with SciPy alone.

    The parameters are the logs of the shape and the scale, mu and the log of sigma. q is Fraser, Reid and Wu's.
    """
    u, v, z = np.log(np.asarray(X)), np.log(np.asarray(Y)), np.arange(-10, 10, 0.02)

    def loglik(p):
        return stats.gumbel_l.logpdf(u, p[1], np.exp(-p[0])).sum() + stats.norm.logpdf(v, p[2], np.exp(p[3])).sum()

    def constrained(rest):
        def miss(scale):
            holds = stats.gumbel_l.sf(rest[1] + np.exp(rest[2]) * z, scale, np.exp(-rest[0]))
            return 0.02 * stats.norm.pdf(z) @ stats.binom.cdf(2, 5, holds) - failure

        return np.insert(rest, 1, optimize.brentq(miss, -2, 0, xtol=1e-15))

    def peak(fn, start):
        point = optimize.root(lambda p: differences(fn, p, 1e-3), start, tol=1e-9).x
        return point, -differences(lambda p: differences(fn, p, 1e-3), point, 1e-3)

    def phi(p):
        along_u, along_v = np.exp(p[0]) * -np.expm1(np.exp(p[0]) * (u - p[1])), (p[2] - v) / np.exp(2 * p[3])
        return np.array([along_u @ (best[1] - u), along_u.sum(), along_v.sum(), along_v @ (v - best[2])])

    best, information = peak(loglik, [np.log(1.28 / u.std()), u.mean() + u.std() / 2, v.mean(), np.log(v.std())])
    rest, nuisance = peak(lambda rest: loglik(constrained(rest)), np.delete(best, 1))
    r = np.sqrt(2 * (loglik(best) - loglik(constrained(rest))))
    departure = np.c_[phi(best) - phi(constrained(rest)), differences(lambda rest: phi(constrained(rest)), rest, 1e-3)]
    q = abs(det(departure) / det(differences(phi, best, 1e-3))) * np.sqrt(det(information) / det(nuisance))
    return {"profile": r, "rstar": r + np.log(q / r) / r}


@pytest.mark.parametrize("method", ["profile", "rstar"])
def test_bounds_across_two_fitted_families(method):
    found = ssr.estimate(ssr.fit(X, Y, (ssr.Weibull, ssr.LogNormal)), SYSTEM, method=method).failure
    close([signed_roots(float(end))[method] for end in (found.lower, found.upper)], stats.norm.isf(0.025), 1e-6)


@pytest.mark.slow
def test_a_profile_bound_has_two_derivatives_by_the_envelope_theorem():
    def lower(p):
        fit = ssr.fit(X ** p[0], Y, ssr.LogNormal)
        return ssr.estimate(fit, method="profile", side="lower", level=p[1]).lower

    point, slope = np.array([0.9, 0.95]), jax.jit(jax.jacfwd(lambda p: (lower(p), jax.grad(lower)(p))))
    close(slope(point)[0], differences(lower, point, 1e-3), 1e-5)
    close(slope(point)[1], differences(lambda p: slope(p)[0], point, 1e-3), 1e-4)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.slow
def test_auto_covers_on_small_samples(censored):
    rng, size, count = np.random.default_rng(0), 15 if censored else 5, 8000
    x, y = rng.weibull(2, (count, size)), 2**0.5 * rng.weibull(2, (count, size))
    limit, truth = np.sqrt(-np.log(0.3)), ssr.r_sk(0.5, 3, 5, closure="min")
    x = ssr.Sample(np.minimum(x, limit), censored=x > limit) if censored else x
    found = ssr.estimate(ssr.fit(x, y, ssr.Weibull, shared="shape"), SYSTEM)
    assert found.converged.all()
    close([np.mean(found.lower > truth), np.mean(found.upper < truth)], 0.025, 0, 0.005)


@pytest.mark.slow
def test_a_shared_edge_has_a_profile_but_no_rstar():
    x, y = 1 + np.random.default_rng(0).pareto([[2], [5]], (2, 30))
    fit = ssr.fit(x, y, ssr.Pareto, shared="scale")
    found = ssr.estimate(fit, method="profile")
    known = ssr.estimate(ssr.fit(x, y, ssr.Pareto, fixed={"scale": min(*x, *y)}), method="profile")
    close([found.lower, found.upper], [known.lower, known.upper], 1e-7)
    with pytest.raises(ValueError, match="support depends"):
        ssr.estimate(fit, method="rstar")


@pytest.mark.parametrize("method", ["wald", "rstar"])
@pytest.mark.slow
def test_a_bound_under_jit_and_grad_and_in_float32(method):
    def bound(x):
        return ssr.estimate(carbon(x), SYSTEM, method=method).lower

    push = np.random.default_rng(0).normal(size=69) * 0.01
    close(jax.jit(jax.grad(bound))(X) @ push, differences(lambda t: bound(X + t * push), [0.0], 0.02), 1e-4)
    rough = ssr.estimate(carbon(*single((X * 1e-9, Y * 1e-9))), SYSTEM, method=method)
    assert rough.lower.dtype == np.float32
    close([rough.lower, rough.upper], CARBON[method], 1e-4)


def test_a_failed_fit_spoils_only_its_own_estimate():
    found = jax.jit(jax.vmap(lambda x: ssr.estimate(carbon(x), SYSTEM, method="logit")))(jnp.stack([X, 0 * X + 1]))
    close(found.lower[0], CARBON["logit"][0], 1e-6)
    assert found.status[1] == ssr.Status.CONSTANT and np.isnan([found.value[1], found.lower[1]]).all()


def test_an_estimate_of_exactly_one_has_no_interval():
    with pytest.raises(ValueError, match="no logit interval"):
        ssr.estimate(ssr.fit(X, ssr.Discrete([-1.0], [1.0]), ssr.Exponential), method="logit")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact"}, "baseline parameter fixed"),
        ({"method": "r*"}, "method must be"),
        ({"level": 95}, "such as 0.95"),
        ({"side": "left"}, "side must be"),
        ({"transform": "log"}, "function of your own"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ssr.estimate(carbon(), SYSTEM, **options)
