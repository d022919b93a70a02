"""Accepting what users give as a law: one of ours, or one of SciPy's, without importing SciPy."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ssrjax._distributions.base import Distribution
from ssrjax._distributions.location import Normal, Uniform

FROM_SCIPY: dict[str, Callable[..., Distribution]] = {}
"""By SciPy's name, a function of its shape parameters, its loc and its scale.

`scipy_families` fills this in. Some of those families are wrappers, which themselves accept SciPy's laws from here.
"""


class SciPyLaw(Protocol):
    """A frozen distribution of `scipy.stats`, or one of its newer kind."""

    def entropy(self) -> object: ...


def as_distribution(law: object, name: str) -> Distribution:
    """Return `law` as one of ours, or say why it is not one."""
    if isinstance(law, Distribution):
        return law
    if is_scipy(law):
        return _from_scipy(law, name)
    if isinstance(law, type) and issubclass(law, Distribution):
        fields = ", ".join(f"{field.name}=..." for field in law.declared_fields())
        raise ValueError(f"{name} is the family {law.__name__}. Give it parameters: {law.__name__}({fields}).")
    hint = " For a fixed value v, use Discrete([v], [1.0])." if isinstance(law, int | float) else ""
    raise ValueError(f"{name} must be a distribution, but is of type {type(law).__name__}.{hint}")


def is_scipy(law: object) -> bool:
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
    if not known or family not in FROM_SCIPY:
        raise ValueError(
            f"{name} is SciPy's {family}, which ssrjax does not have. It has "
            f"{', '.join(sorted(FROM_SCIPY))}; for another family, subclass ssrjax.Distribution."
        )
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, law.args, strict=False)), **law.kwds}
    values = (np.asarray(given[key], float) if np.ndim(given[key]) else float(given[key]) for key in names)
    return FROM_SCIPY[family](*values)
