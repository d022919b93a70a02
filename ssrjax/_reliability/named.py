"""The dicts and lists that a user's function of several variables takes and returns."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import as_real, float_type
from ssrjax._core.types import DType, PyTree
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.conversion import as_distribution, is_scipy
from ssrjax._distributions.joint_base import Joint
from ssrjax._systems.system import System


@dataclasses.dataclass(frozen=True)
class Keys:
    """A container without its items. Unlike JAX's own, it keeps a dict's order."""

    kind: type
    names: tuple[Hashable, ...]

    def container(self, items: Sequence[PyTree]) -> Any:
        return dict(zip(self.names, items, strict=True)) if self.kind is dict else self.kind(items)


def split_keys(given: object, name: str, what: str, limit: float = np.inf) -> tuple[Keys, list[Any]]:
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise ValueError(f"{name} must be a dict or a list of {what}, but is {given!r:.80}.")
    if len(given) > limit:
        raise ValueError(f"{name} has {len(given):,} entries, past the limit of {limit:,}.")
    if isinstance(given, Mapping):
        return Keys(dict, tuple(given)), list(given.values())
    return Keys(tuple if isinstance(given, tuple) else list, tuple(range(len(given)))), list(given)


def as_variable(item: object, name: str) -> Any:
    """A law, or a fixed number."""
    if isinstance(item, Joint):
        return item
    if isinstance(item, Distribution | type) or is_scipy(item):
        return as_distribution(item, name)
    try:
        return as_real(item, name)
    except ValueError:
        hint = " Give its distribution, strength or stress." if hasattr(item, "loglik") else ""
        raise ValueError(f"{name} must be a law or a number, but is of type {type(item).__name__}.{hint}") from None


def flat_result(result: object, name: str, dtype: DType) -> tuple[Array, Keys | None]:
    """A function's results in one vector, at least as precise as `dtype`. Also their keys, unless there is just one."""
    keys, items = split_keys(result, f"The result of {name}", "numbers") if isinstance(result, Mapping) else (None, [])
    if keys and any(map(np.shape, items)):
        raise ValueError(f"{name} returns a dict, so each of its values must be one number.")
    given = items or result
    values = jnp.asarray(as_real(given, f"The result of {name}"))
    if values.dtype == bool:
        raise ValueError(f"{name} returns true or false, but must return a number, such as strength - stress.")
    if not values.size:
        raise ValueError(f"{name} returns an empty array.")
    if values.ndim and not keys:
        keys = Keys(list, tuple(range(values.size)))
    return values.ravel().astype(float_type(given, np.zeros((), dtype))), keys


def component_order(keys: Keys | None, system: System, name: str, part: bool = False) -> tuple[int, ...]:
    """The place of each of the system's components among a function's results. If `part`, a dict may have more."""
    names = keys.names if keys else (0,)
    if keys and keys.kind is dict:
        places = {label: i for i, label in enumerate(names)}
        if not set(places) >= set(system.components) or (len(places) > len(system.components) and not part):
            wanted = list(system.components)
            raise ValueError(f"{name} returns {list(names)!r:.200}, but {system} has the components {wanted!r:.200}.")
        return tuple(places[label] for label in system.components)
    if len(names) != len(system.components):
        count = f"{len(names)} value{'s' * (len(names) > 1)}"
        raise ValueError(f"{name} returns {count}, but {system} has {len(system.components)} components.")
    return tuple(range(len(names)))
