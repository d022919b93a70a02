"""JAX's settings for the commands."""

import contextlib
import os
import time
from pathlib import Path

import ssrjax

_DAYS_KEPT = 90


def configure() -> None:
    from ssrjax._execute import kept  # it imports JAX

    kept.folder = cache_folder()
    ssrjax.configure(cache_dir=kept.folder)
    if kept.folder and not os.environ.get("JAX_COMPILATION_CACHE_DIR"):  # that one may hold others' programs
        prune(kept.folder)


def prune(folder: Path) -> None:
    """Each upgrade leaves programs that nothing will read again. One still in use is just compiled anew."""
    for path in (*folder.glob("program-*"), *folder.glob("jit_*-cache")):
        with contextlib.suppress(OSError):  # another process may be doing the same
            if time.time() - path.stat().st_mtime > _DAYS_KEPT * 86_400:
                path.unlink()


def cache_folder() -> Path | None:
    """The user's own folder for traced and compiled code, if it can be written."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        path = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(home, "ssrjax"))
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return path if os.access(path, os.W_OK) else None
