"""JAX's settings for the commands."""

import os
from pathlib import Path

import ssrjax


def configure() -> None:
    """Compiled code is kept in the user's own cache folder, if that can be written."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        path = Path(folder or Path(home, "ssrjax"))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        ssrjax.configure(cache_dir=path if os.access(path, os.W_OK) else None)
    except (OSError, RuntimeError):
        ssrjax.configure()
