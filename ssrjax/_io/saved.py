"""Reading back what a result saved."""

import warnings
from pathlib import Path
from typing import Any

import jax

from ssrjax._core.documents import PathLike, opened
from ssrjax._fit import storage
from ssrjax._fit.results import Fit, SampleFit
from ssrjax._simulation import record
from ssrjax._simulation.results import Study


def load(path: PathLike) -> Any:
    """The `Fit` or `SampleFit` that its `save` wrote, or the `Study` that its `to_json` did. Nothing in it is run."""
    content = Path(path).expanduser().read_bytes()
    if f'"{record.FORMAT}"'.encode() in content[:100]:
        return Study(record.decode(content, path)[0])
    with opened(content, storage.FORMAT, storage.FORMAT_VERSION, path, "a saved fit") as document:
        kind, dtype = (
            {"Fit": Fit, "SampleFit": SampleFit}[document["result"]],
            jax.dtypes.canonicalize_dtype(document["precision"]),
        )
        fit = kind(**storage.decode(document, dtype))
    if dtype != document["precision"]:
        warnings.warn(f"{path} is in float64, but was rounded to float32. Call ssrjax.configure() first.", stacklevel=2)
    return jax.device_put(fit._replace(given=None, samples=None))._replace(given=fit.given, samples=fit.samples)
