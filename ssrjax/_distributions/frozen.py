"""Accepting SciPy's frozen distributions, without importing SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssrjax._distributions.base import Distribution
from ssrjax._distributions.discrete import Discrete, Geometric
from ssrjax._distributions.gamma import Gamma
from ssrjax._distributions.location import Laplace, Logistic, LogLogistic, LogNormal, Normal, Uniform
from ssrjax._distributions.maxima import Gumbel, InverseWeibull, PowerFunction
from ssrjax._distributions.minima import BurrXII, Exponential, Gompertz, GumbelMin, Lomax, Pareto, Rayleigh, Weibull
from ssrjax._distributions.proportional import ProportionalReversedHazard
from ssrjax._distributions.transformed import Shifted, Truncated

Builder = Callable[..., Distribution]

# Each takes SciPy's shape parameters, then its loc and its scale.
_LOCATED: dict[str, Builder] = {
    "norm": lambda loc, scale: Normal(loc=loc, scale=scale),
    "laplace": lambda loc, scale: Laplace(loc=loc, scale=scale),
    "logistic": lambda loc, scale: Logistic(loc=loc, scale=scale),
    "gumbel_r": lambda loc, scale: Gumbel(loc=loc, scale=scale),
    "gumbel_l": lambda loc, scale: GumbelMin(loc=loc, scale=scale),
    "uniform": lambda loc, scale: Uniform(low=loc, high=loc + scale),
    "truncnorm": lambda a, b, loc, scale: Truncated(Normal(loc=loc, scale=scale), loc + a * scale, loc + b * scale),
}
# Each takes the shape parameters and the scale. A loc other than 0 shifts it.
_FROM_ZERO: dict[str, Builder] = {
    "expon": lambda scale: Exponential(rate=1 / scale),
    "rayleigh": lambda scale: Rayleigh(scale=scale),
    "weibull_min": lambda c, scale: Weibull(shape=c, scale=scale),
    "pareto": lambda b, scale: Pareto(shape=b, scale=scale),
    "lomax": lambda c, scale: Lomax(shape=c, scale=scale),
    "burr12": lambda c, d, scale: BurrXII(c=c, d=d, scale=scale),
    "gompertz": lambda c, scale: Gompertz(shape=c, scale=scale),
    "invweibull": lambda c, scale: InverseWeibull(shape=c, scale=scale),
    "powerlaw": lambda a, scale: PowerFunction(shape=a, scale=scale),
    "exponweib": lambda a, c, scale: ProportionalReversedHazard(Weibull(shape=c, scale=scale), a),
    "lognorm": lambda s, scale: LogNormal(mu=np.log(scale), sigma=s),
    "gamma": lambda a, scale: Gamma(shape=a, scale=scale),
    "erlang": lambda a, scale: Gamma(shape=a, scale=scale),
    "chi2": lambda df, scale: Gamma(shape=df / 2, scale=2 * scale),
    "fisk": lambda c, scale: LogLogistic(shape=c, scale=scale),
    "geom": lambda p, _: Geometric(p=p),
    "bernoulli": lambda p, _: Discrete([0.0, 1.0], np.stack([1 - p, p], -1)),
}


def as_distribution(law: Any, name: str) -> Distribution:
    """Return `law` as one of ours, or say why it is not one."""
    if isinstance(law, Distribution):
        return law
    if is_scipy(law):
        return _from_scipy(law, name)
    if isinstance(law, type) and issubclass(law, Distribution):
        fields = ", ".join(f"{field.name}=..." for field in law._fields())
        raise ValueError(f"{name} is the family {law.__name__}. Give it parameters: {law.__name__}({fields}).")
    hint = " For a fixed value v, use Discrete([v], [1.0])." if isinstance(law, int | float) else ""
    raise ValueError(f"{name} must be a distribution, but is of type {type(law).__name__}.{hint}")


def is_scipy(law: Any) -> bool:
    return any(cls.__module__.startswith("scipy.stats") for cls in type(law).__mro__)


def _from_scipy(law: Any, name: str) -> Distribution:
    kind = type(law).__name__
    if kind in ("Normal", "StandardNormal"):
        return Normal(loc=law.mu, scale=law.sigma)
    if kind == "Uniform":
        return Uniform(low=law.a, high=law.b)
    if not hasattr(law, "dist"):
        raise ValueError(f"{name} must be a frozen SciPy distribution, such as scipy.stats.norm(0, 1), not {kind}.")
    family = law.dist.name
    known = type(law.dist).__module__.startswith("scipy.stats") and type(law.dist).__name__ == f"{family}_gen"
    if not known or family not in _LOCATED | _FROM_ZERO:
        raise ValueError(
            f"{name} is SciPy's {family}, which ssrjax does not have. It has "
            f"{', '.join(sorted(_LOCATED | _FROM_ZERO))}; for another family, subclass ssrjax.Distribution."
        )
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, law.args, strict=False)), **law.kwds}
    *shapes, loc, scale = (np.asarray(given[key], float) if np.ndim(given[key]) else float(given[key]) for key in names)
    if family in _LOCATED:
        return _LOCATED[family](*shapes, loc, scale)
    base = _FROM_ZERO[family](*shapes, scale)
    return base if np.ndim(loc) == 0 and loc == 0 else Shifted(base, loc)
