"""Optional dependencies."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.split(".")[0]}. Install it with: pip install "ssrjax[{extra}]"'
        ) from error


def frame_of(columns: Mapping[str, Any]) -> Any:
    """A pandas data frame of arrays that broadcast together. If they have several axes, so has its index."""
    pandas, arrays = require("pandas", "frames"), np.broadcast_arrays(*map(np.asarray, columns.values()))
    index = pandas.MultiIndex.from_product(list(map(range, arrays[0].shape))) if arrays[0].ndim > 1 else None
    return pandas.DataFrame({name: array.flatten() for name, array in zip(columns, arrays, strict=True)}, index)
