"""The loop that runs every search."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ssrjax._core.arrays import is_eager
from ssrjax._core.lanes import any_lane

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
