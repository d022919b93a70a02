"""JAX's settings for the commands."""

import os
from pathlib import Path

import ssrjax


def configure() -> None:
    from ssrjax._numerics import kept  # it imports JAX

    kept.folder = cache_folder()
    ssrjax.configure(cache_dir=kept.folder)


def cache_folder() -> Path | None:
    """The user's own folder for traced and compiled code, if it can be written."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        path = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(home, "ssrjax"))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return path if os.access(path, os.W_OK) else None
