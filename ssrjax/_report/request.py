"""What an analysis is asked to do."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from ssrjax._bayes.posterior import GammaPrior, Posterior, posterior
from ssrjax._core.methods import BOOTSTRAP, POSTERIOR
from ssrjax._direct.nonparametric import nonparametric
from ssrjax._distributions.base import Distribution
from ssrjax._fit.fit import fit
from ssrjax._fit.fleet.grouped import GroupedFit
from ssrjax._fit.one_of import ChosenFit
from ssrjax._fit.planning import Fixed, Regress
from ssrjax._intervals.bootstrap import bootstrap
from ssrjax._intervals.estimate import estimate
from ssrjax._reliability.arguments import Systems
from ssrjax._systems.system import System
from ssrjax._targets.interval import Estimate

Samples = dict[str, Any]
"""The strength's and the stress's, by role. A known stress is its law."""


@dataclasses.dataclass(frozen=True)
class Request:
    families: tuple[Any, Any]
    """For the strength and the stress. Each may be a `OneOf`."""
    shared: list[str]
    fixed: Fixed
    known_stress: Distribution | None
    systems: list[System]
    method: str = "auto"
    level: float = 0.95
    side: str = "two-sided"
    resamples: int = 10_000
    resampling: str = "parametric"
    seed: int = 0
    prior: GammaPrior | None = None
    regress: Regress = None
    condition: dict[str, float | str] = dataclasses.field(default_factory=dict)
    common: Sequence[str] = ()
    random: Sequence[str] = ()

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.seed % 2**63)

    def fit(self, samples: Samples) -> Any:
        """A `Fit`, a `ChosenFit`, or for samples with groups a `GroupedFit`."""
        stress = samples["stress"] if "stress" in samples or self.known_stress is None else self.known_stress
        model: Any = {name: getattr(self, name) for name in ("shared", "fixed", "regress", "common", "random")}
        found = fit(samples["strength"], stress, self.families, **model)
        return found.moved_to(self.condition) if self.regress else found  # the checks tell of an extrapolation

    def posterior(self, fitted: Any, systems: Systems) -> Posterior:
        if isinstance(fitted, ChosenFit) or (isinstance(fitted, GroupedFit) and fitted.families):
            raise ValueError("A posterior is for one family, so name it, as in --family weibull --shared shape.")
        return posterior(fitted, systems, prior=self.prior)

    def estimate(self, samples: Samples, fitted: Any) -> Estimate:
        """With a last axis over the systems. There is no fit if the method is nonparametric."""
        interval: Any = {"level": self.level, "side": self.side}
        if fitted is None:
            return nonparametric(samples["strength"], samples["stress"], self.systems, **interval)
        if self.method in BOOTSTRAP:
            options: Any = {"resamples": self.resamples, "kind": self.resampling, "interval": self.method}
            return bootstrap(self.key, fitted, self.systems, **options, **interval)
        if self.method in POSTERIOR:
            return self.posterior(fitted, self.systems).interval(kind=self.method, **interval)
        return estimate(fitted, self.systems, method=self.method, **interval)
