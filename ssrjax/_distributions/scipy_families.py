"""Our law for each of SciPy's families that we have."""

import functools
from collections.abc import Callable

import numpy as np

from ssrjax._distributions.base import Distribution
from ssrjax._distributions.conversion import FROM_SCIPY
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


def _shifted(build: Builder, *values: float | np.ndarray) -> Distribution:
    *shapes, loc, scale = values
    base = build(*shapes, scale)
    return base if np.ndim(loc) == 0 and loc == 0 else Shifted(base, loc)


FROM_SCIPY.update(_LOCATED | {name: functools.partial(_shifted, build) for name, build in _FROM_ZERO.items()})
