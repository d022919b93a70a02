"""A user's function as a pytree, so that it can be an argument of compiled code."""

import dataclasses
import hashlib
import re
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ssrjax._core.arrays import is_concrete
from ssrjax._core.pytree import Pytree, static


@dataclasses.dataclass(frozen=True)
class _Program:
    sources: tuple[Any, ...]
    digest: str
    structure: Any
    jaxpr: Any = dataclasses.field(compare=False)


class Traced(Pytree):
    """A function, with the arrays that it closes over as leaves.

    `jit` knows a function by identity alone, and would go on using old values of the globals it reads.
    This traces it on every call and compares the programs, so compiled code is reused only if it is right.
    """

    constants: list[Any]
    program: _Program = static()
    shapes: Any = static()
    """The result's leaves, as shapes."""

    @staticmethod
    def of(fn: Callable[..., Any], *examples: Any, sources: Iterable[Any]) -> "Traced":
        """Trace fn for arguments like `examples`. `sources` are the user's functions, which fn wraps."""
        closed, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
        leaves, structure = jax.tree.flatten(result)
        program = _Program(tuple(map(_Identity, sources)), _digest(closed.jaxpr), structure, closed.jaxpr)
        return Traced(list(closed.consts), program, tuple(leaf.shape for leaf in leaves))

    def lifted(self) -> "Traced":
        """The same function with its own numbers as leaves too, so that new ones compile nothing."""
        jaxpr, lifted, constants = self.program.jaxpr, [], list(self.constants)

        def lift(atom: Any) -> Any:
            aval = atom.aval
            if not isinstance(atom, core.Literal) or not jax.dtypes.issubdtype(aval.dtype, np.floating):
                return atom
            lifted.append(core.Var(aval))
            constants.append(np.asarray(atom.val, aval.dtype))
            return lifted[-1]

        steps = [step.replace(invars=list(map(lift, step.invars))) for step in jaxpr.eqns]
        results = list(map(lift, jaxpr.outvars))
        jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *lifted], eqns=steps, outvars=results)
        sources = self.program.sources if _has_rules(jaxpr) else ()
        return Traced(constants, _Program(sources, _digest(jaxpr), self.program.structure, jaxpr), self.shapes)

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return self.program.structure.unflatten(results)


def _has_rules(jaxpr: Any) -> bool:
    """Whether it has custom derivatives, which are Python functions that no digest can see into."""
    return any(
        step.primitive.name.startswith("custom_") or any(map(_has_rules, core.jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


_DIGESTS: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def _digest(jaxpr: Any) -> str:
    """What the program computes. Unlike its text this is quick, since `jit` reuses the programs within it."""
    if jaxpr not in _DIGESTS:
        names: dict[Any, int] = {}

        def name(atom: Any) -> Any:
            known = _outline(np.asarray(atom.val)) if isinstance(atom, core.Literal) else None
            return known or names.setdefault(atom, len(names)), atom.aval

        steps = [[name(atom) for atom in (*jaxpr.constvars, *jaxpr.invars)]]
        steps += [
            [step.primitive.name, _outline(tuple(step.params.items())), *map(name, (*step.invars, *step.outvars))]
            for step in jaxpr.eqns
        ]
        _DIGESTS[jaxpr] = hashlib.sha256(repr([*steps, *map(name, jaxpr.outvars)]).encode()).hexdigest()
    return _DIGESTS[jaxpr]


def _outline(value: Any) -> Any:
    if hasattr(value, "eqns"):
        consts = getattr(value, "consts", ())
        return _digest(getattr(value, "jaxpr", value)), _outline(tuple(consts))
    if isinstance(value, tuple | list):
        return [_outline(item) for item in value]
    if hasattr(value, "dtype") and hasattr(value, "ndim") and not isinstance(value, type) and is_concrete(value):
        value = jax.random.key_data(value) if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key) else value
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    return re.sub(r"0x[0-9a-f]+", "", repr(value))  # a derivative rule is made afresh in each trace


class _Identity:
    """Hashable even if the object is not."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.item is self.item
