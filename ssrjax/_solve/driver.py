"""The loop that runs every search, and a sum whose length only a search can tell."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ssrjax._core.arrays import is_eager
from ssrjax._core.derivatives import moving_leaves, of_leaves
from ssrjax._core.entry import custom_jvp
from ssrjax._core.lanes import any_lane
from ssrjax._core.types import PyTree

SEARCH_RESULT = "ssrjax search result"
"""The name under which `jax.checkpoint` can keep a search's final state, so that reverse mode does not search again."""


class Searching(Protocol):
    @property
    def active(self) -> Array:
        """Which lanes need another step."""


State = TypeVar("State", bound=Searching)


def loop(step: Callable[[State], State], state: State) -> State:
    """Step until no lane is active. A step must leave the results of finished lanes alone.

    On concrete values Python runs the loop, so a step should be made of `stage`s. Each is then compiled once, however
    many searches use it. Under a trace, the loop is part of the program.
    """
    while is_eager(state):
        if not np.asarray(state.active).any():
            return state
        state = step(state)
    state = lax.while_loop(lambda state: any_lane(state.active), step, state)
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, SEARCH_RESULT), state)


Term = Callable[[PyTree, Array], Array]


class _Partial(NamedTuple):
    total: Array
    done: Array
    active: Array


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def long_sum(term: Term, args: PyTree, count: Array) -> Array:
    """The sum of the vectors term(args, i), for i below a `count` that may be traced.

    JAX cannot reverse such a loop. So each derivative is another such sum, of the terms' Jacobians, and memory does
    not grow with `count`.
    """

    def add(state: _Partial) -> _Partial:
        total = state.total + jnp.where(state.active, term(args, state.done), 0)
        return _Partial(total, state.done + 1, state.done + 1 < count)

    like = jax.eval_shape(term, args, count)
    return loop(add, _Partial(jnp.zeros(like.shape, like.dtype), jnp.zeros_like(count), count > 0)).total


@functools.partial(long_sum.defjvp, symbolic_zeros=True)
def _(term: Term, primals: tuple[PyTree, Array], tangents: tuple[PyTree, Array]) -> tuple[Array, Array]:
    moving = moving_leaves(tangents[0])
    total, change = long_sum(term, *primals), jnp.concatenate([t.ravel() for t in moving.values()])

    def slopes(args: PyTree, index: Array) -> Array:
        leaves, derivative = jax.tree.leaves(args), jax.jacfwd if len(change) <= 2 * len(total) else jax.jacrev
        found = derivative(of_leaves(term, (args, index)))({i: leaves[i] for i in moving})
        return jnp.concatenate([found[i].reshape(len(total), -1) for i in moving], 1).ravel()

    return total, (long_sum(slopes, *primals).reshape(len(total), -1) * change).sum(1)
