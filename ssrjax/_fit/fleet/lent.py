"""What the groups lend to one group's fit, or to the population's: weighted draws of what they have in common."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from ssrjax._core.pytree import static
from ssrjax._core.types import AnyArray
from ssrjax._distributions.parameters import LIMIT, Parametric, declare
from ssrjax._fit.layout import Layout

_DRAWS = LIMIT.but(vector=True)


class Lent(Parametric):
    """It stands last among a fit's known laws, so it goes wherever the fit does, and all the lanes share it.

    The draws are on the scales of the links, and the first is the estimate.
    """

    values: tuple[AnyArray, ...] = declare(_DRAWS)
    """Of the common parameters, and then of the centres of the random ones."""
    spreads: tuple[AnyArray, ...] = declare(_DRAWS)
    log_weights: AnyArray = declare(_DRAWS)
    status: AnyArray = declare(LIMIT)
    """Why the draws cannot be trusted, as a float."""
    places: tuple[tuple[int, str], ...] = static()
    """For each of the `values`, the side that owns it, counted back from this one, and its name there."""

    def parameters_in(self, layout: Layout, side: int) -> list[int]:
        """Those that the `values` are of, if this is that side of the layout."""
        first_owners = [parameter.owners[0] for parameter in layout.parameters]
        return [first_owners.index((side - back, name)) for back, name in self.places]

    def shifted(self, layout: Layout, side: int, shift: Mapping[str, Any]) -> Self:
        """For a regression whose origin moves by so much."""
        values = dict(zip(self.parameters_in(layout, side), self.values, strict=True))
        for i in values:
            slopes = layout.slopes(*layout.parameters[i].owners[0])
            values[i] = values[i] + sum(values[j] * _once(shift[x.column]) for j, x in slopes.items())
        return self._replace(values=tuple(values.values()))


def _once(shift: Any) -> Any:
    """With an axis for the draws. A shift that all the lanes have must not give each a copy of them."""
    if isinstance(shift, np.ndarray | np.generic) and (shift == shift.flat[0]).all():
        return shift.flat[0]
    return jnp.asarray(shift)[..., None]


def lenders(given: Sequence[object]) -> dict[int, Lent]:
    """By their sides. Several fits together may have more than one."""
    return {side: law for side, law in enumerate(given) if isinstance(law, Lent)}


def shifted_draws(layout: Layout, given: tuple[Any, ...], shift: Mapping[str, Any]) -> tuple[Any, ...]:
    """A fit's known laws, once the origin of its regression has moved."""
    return tuple(law.shifted(layout, i, shift) if isinstance(law, Lent) else law for i, law in enumerate(given))
