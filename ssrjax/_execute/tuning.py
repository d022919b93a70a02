"""Rewriting the program of a large batch for a CPU, where it runs long enough to repay the compiling.

`bulk`'s functions replace JAX's, and a long chain of steps that several loops need is computed `once`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ssrjax._math import elementary

_QUICKER: dict[str, Any] = {name: getattr(elementary, name) for name in ("exp", "expm1", "log", "log1p")}
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_FLOW = {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}
"""With `_CALLS`, where each operation keeps its programs. One that is not listed runs as it is."""
_FREE = ("broadcast_in_dim", "reshape", "squeeze")
_MANY = 256
"""Steps on fewer values are left as they are."""
_LONG = 6
"""Fewer steps are quicker to repeat than to store."""


def once(x: Array) -> Array:
    """x, computed once. It must not be differentiated.

    XLA's CPU compiler repeats a chain of cheap steps in each of its uses. JAX 0.10's barrier does not stop
    that, but a division does, if the compiler cannot see that the divisor is 1.
    """
    return lax.optimization_barrier(x / lax.select(x == x, lax.full_like(x, 1), x))


def tuned(fn: Callable[..., Any], *args: Any) -> Any:
    """fn(*args), to a few roundings. It must not be differentiated or batched, since custom rules are dropped."""
    if jax.default_backend() != "cpu":
        return fn(*args)
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(program, *jax.tree.leaves(args)))


@dataclasses.dataclass(eq=False)
class _Value:
    array: Any = None
    chain: frozenset[int] = frozenset()
    """The cheap steps that XLA would repeat to get it."""
    uses: list[frozenset[int]] = dataclasses.field(default_factory=list)
    """For each step that reads it, the loops in which XLA would compute that step."""
    regrouped: bool = False
    """Whether its last axis is then split or merged, which keeps a loop across both from vectorising."""

    @property
    def loops(self) -> frozenset[int]:
        return frozenset().union(*self.uses)


class _Step(NamedTuple):
    equation: Any
    inputs: list[_Value]
    outputs: list[_Value]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def needed(self) -> bool:
        return bool(self.equation.effects) or any(output.uses for output in self.outputs)

    @property
    def large(self) -> bool:
        if self.equation.primitive.multiple_results or self.equation.effects:
            return False
        return getattr(self.equation.outvars[0].aval, "size", 0) >= _MANY

    @property
    def regroups(self) -> bool:
        variables = *self.equation.invars, *self.equation.outvars
        return self.name == "reshape" and len({v.aval.shape[-1:] for v in variables}) > 1

    @property
    def cheap(self) -> bool:
        return self.large and self.name not in ("div", *_QUICKER) and not self.name.startswith(("reduce", "scatter"))


def _inline(program: Any, args: list[_Value], steps: list[_Step]) -> list[_Value]:
    """Add a program's steps to `steps`, with those of its calls, and give its results."""
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_Value, consts), *args], strict=True))

    def read(variables: Any) -> list[_Value]:
        return [_Value(v.val) if isinstance(v, core.Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        if call := _CALLS.get(equation.primitive.name):
            outputs = _inline(equation.params[call], read(equation.invars), steps)
        else:
            outputs = [_Value() for _ in equation.outvars]
            steps.append(_Step(equation, read(equation.invars), outputs))
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _evaluate(program: Any, *args: Any) -> list[Any]:
    steps: list[_Step] = []
    results = _inline(program, list(map(_Value, args)), steps)
    for i, result in enumerate(results, len(steps)):
        result.uses.append(frozenset([i]))
    for i, step in reversed(list(enumerate(steps))):
        for value in step.inputs if step.needed else ():
            value.uses.append(step.outputs[0].loops if step.cheap else frozenset([i]))
            value.regrouped |= step.regroups
    for i, step in enumerate(steps):
        if step.needed:
            for output, array in zip(step.outputs, _apply(step), strict=True):
                output.array = array
            if step.cheap:
                _extend_chain(i, step)
    return [result.array for result in results]


def _extend_chain(index: int, step: _Step) -> None:
    """A long chain is stored at the last step that all its loops share."""
    (value,) = step.outputs
    value.chain = frozenset([] if step.name in _FREE else [index]).union(*(each.chain for each in step.inputs))
    forks = len(value.chain) >= _LONG and value.loops not in value.uses
    if (forks or (value.regrouped and value.chain)) and jnp.issubdtype(value.array.dtype, jnp.floating):
        value.array, value.chain = once(value.array), frozenset()


def _apply(step: _Step) -> list[Any]:
    primitive, params, arrays = step.equation.primitive, step.equation.params, [value.array for value in step.inputs]
    if step.name in _QUICKER and step.large and arrays[0].dtype == np.float64:
        return [lax.optimization_barrier(_QUICKER[step.name](*arrays))]
    if inner := _FLOW.get(step.name):
        params = params | {inner: _rewritten(params[inner])}
    with step.equation.ctx.manager:
        found = primitive.bind(*arrays, **primitive.get_bind_params(params))
    return found if primitive.multiple_results else [found]


def _rewritten(program: Any) -> Any:
    if isinstance(program, tuple):
        return tuple(map(_rewritten, program))
    return jax.make_jaxpr(functools.partial(_evaluate, program))(*program.in_avals)
