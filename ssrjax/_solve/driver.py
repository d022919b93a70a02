"""The loop that runs every search."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from ssrjax._core.lanes import any_lane

SEARCH_RESULT = "ssrjax search result"
"""The name under which `jax.checkpoint` can keep a search's final state, so that reverse mode does not search again."""


def loop(step: Callable[[Any], Any], state: Any, eager: bool = False) -> Any:
    """Step until no lane's `state.active` is set. A step must leave the results of finished lanes alone."""
    if not eager:
        state = lax.while_loop(lambda state: any_lane(state.active), step, state)
        return jax.tree.map(lambda leaf: checkpoint_name(leaf, SEARCH_RESULT), state)
    while np.any(state.active):
        state = step(state)
    return state
