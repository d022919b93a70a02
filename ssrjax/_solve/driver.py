"""The loop that runs every search."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ssrjax._core.lanes import any_lane


def loop(step: Callable[[Any], Any], state: Any, eager: bool = False) -> Any:
    """Step until no lane's `state.active` is set. A step must leave the results of finished lanes alone."""
    if not eager:
        return lax.while_loop(lambda state: any_lane(state.active), step, state)
    while np.any(state.active):
        state = step(state)
    return state
