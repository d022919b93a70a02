"""Stress-strength reliability in JAX.

The names of `_api` load on first use, so that the command line can answer `--help` without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ssrjax import plot as plot
    from ssrjax._api import *  # noqa: F403
    from ssrjax._api import __all__ as __all__
else:

    def __getattr__(name: str) -> object:
        if name in ("plot", "datasets"):
            return importlib.import_module(f"ssrjax.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("ssrjax._api")
            for public in ("__all__", *api.__all__):
                globals().setdefault(public, getattr(api, public))
        if name not in globals():
            raise AttributeError(f"module 'ssrjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), "__version__", "plot"})
