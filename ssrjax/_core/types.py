"""The types of the arrays and trees that the package passes around."""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt
from jax import Array

ArrayLike: TypeAlias = Array | npt.ArrayLike
"""What a user may give for numbers: one number, a list of them, or an array of any library."""
AnyArray: TypeAlias = Array | np.ndarray
"""On a device or on the host."""
Numeric: TypeAlias = Array | np.ndarray | float
"""Numbers that have been checked. A Python number stays one, so that it is known while a program is traced."""
Flags: TypeAlias = Array | np.ndarray | np.bool_ | bool
DType: TypeAlias = np.dtype

PyTree: TypeAlias = Any
"""Any nest of tuples, lists, dicts and registered classes, with arrays for leaves. Python has no type for that."""
Tree = TypeVar("Tree")
"""A pytree that is given back with the same structure."""

if TYPE_CHECKING:

    class ParameterValue:
        """A law's parameter. It is given as any `ArrayLike`, and within a program it is always a JAX array."""

        def __get__(self, instance: object, owner: type | None = None) -> Array: ...
        def __set__(self, instance: object, value: ArrayLike) -> None: ...

else:
    ParameterValue = ArrayLike
