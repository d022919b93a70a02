"""JAX's settings for the commands."""

import os
from pathlib import Path

import ssrjax
from ssrjax._cli import cache


def configure() -> None:
    # Not above, so that a mistake in the arguments is reported at once.
    import jax

    from ssrjax._cli.traces import SavedTraces
    from ssrjax._core import compiling

    # A command is often one of several on a GPU, and JAX would take three quarters of its memory at the start.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    place = cache.prepare()
    if place is None:  # JAX reads the variable itself, and would use a folder that was refused
        jax.config.update("jax_compilation_cache_dir", None)
    ssrjax.configure(cache_dir=place)
    if place and "://" not in place:
        compiling.runner = SavedTraces(Path(place))
