"""Compiled programs, kept on disk for the command line.

JAX's own cache saves a new process the compiling, but not the tracing and lowering, since it is looked up by
their result.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import types
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
import optax
from jax.experimental import serialize_executable
from jax.extend import core

from ssrjax._core.arrays import is_eager
from ssrjax._core.settings import known_options

folder: Path | None = None
"""Where programs are kept, if anywhere. Like JAX's cache it holds code, so it must be the user's own."""
_FEW_VALUES, _FEW_LOOPS = 2**12, 2
"""Within these, a program takes far longer to optimise than to run."""
_PLAIN = (types.NoneType, bool, int, float, str)
_Program = tuple[Callable[..., Any], Any]
"""A function from leaves to leaves, since JAX cannot store this package's pytrees, and its result's structure."""
_loaded: dict[Path, _Program] = {}


def call(fn: Any, static: tuple[Hashable, ...], *args: Any) -> Any:
    """fn(*static, *args), for a jitted function of this package."""
    bound, (leaves, tree) = functools.partial(fn, *static), jax.tree.flatten(args)
    if folder is None or not is_eager(leaves):
        return bound(*args)
    try:
        recipe = _describe((fn.__wrapped__, static, tree)), list(map(jax.typeof, leaves)), jax.config.values
    except _Foreign:
        return bound(*args)
    path = Path(folder, f"program-{hashlib.sha256(_edition() + repr(recipe).encode()).hexdigest()}")
    if path not in _loaded:
        _loaded[path] = _load(path) or _compile(path, bound, tree, leaves)
    run, result = _loaded[path]
    return jax.tree.unflatten(result, run(*leaves))


class _Foreign(Exception):
    """A program depends on something that could change without its description changing."""


def _describe(value: Any) -> Any:
    """The whole of a value, in terms that are the same in every process."""
    if type(value) in _PLAIN or any(value is kind for kind in (*_PLAIN, tuple, list, dict)):
        return value
    if isinstance(value, type | types.FunctionType):
        if not value.__module__.startswith("ssrjax.") or "<" in value.__qualname__:  # a closure has state of its own
            raise _Foreign
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _describe(value.node_data()), _describe(value.children())
    if type(value) is frozenset:
        return "set", sorted(repr(_describe(item)) for item in value)
    if dataclasses.is_dataclass(value):
        return _describe(type(value)), *(_describe(getattr(value, field.name)) for field in dataclasses.fields(value))
    if isinstance(value, tuple | list):
        return _describe(type(value)), *map(_describe, value)
    raise _Foreign


@functools.cache
def _edition() -> bytes:
    """The source itself is read, because a checkout changes while its version does not."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [sys.version, jax.__version__, jaxlib.version.__version__, np.__version__, optax.__version__]
    setting = repr((versions, _machine(), os.getenv("XLA_FLAGS")))
    return hashlib.sha256(b"\0".join([setting.encode(), *sources])).digest()


def _machine() -> list[Any]:
    """What the code is compiled for, since a cluster's nodes may share the folder."""
    device, features = jax.local_devices()[0], None
    with contextlib.suppress(OSError):
        features = re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    host = features[0] if features else platform.node()
    return [host, platform.machine(), device.id, device.device_kind, device.client.platform_version]


def _compile(path: Path, fn: Callable[..., Any], tree: Any, leaves: list[Any]) -> _Program:
    results = []

    def flat(*leaves: Any) -> list[Any]:
        values, result = jax.tree.flatten(fn(*jax.tree.unflatten(tree, leaves)))
        results.append(result)
        return values

    flat.__name__ = f"kept_{uuid.uuid4().hex}"  # code that comes from JAX's cache is stored without its functions
    traced = jax.jit(flat).trace(*leaves)
    compiled = traced.lower().compile(_options(traced.jaxpr.jaxpr, leaves))
    # Not every backend can store code, and a full disk costs only the next run's time.
    with contextlib.suppress(ValueError, NotImplementedError, OSError, jax.errors.JaxRuntimeError):
        content = pickle.dumps((serialize_executable.serialize(compiled), *results))
        path.write_bytes(_seal(path, content) + content)
        for unread in path.parent.glob(f"jit_{flat.__name__}-*"):  # JAX's own copy
            unread.unlink()
    return compiled, results[0]


def _options(jaxpr: Any, leaves: list[Any]) -> dict[str, Any]:
    if jax.default_backend() != "cpu" or sum(map(np.size, leaves)) > _FEW_VALUES:
        return {}
    options = {
        "xla_cpu_use_fusion_emitters": False,  # one module in place of one for each loop
        "xla_cpu_parallel_codegen_split_count": 1,
        # The first makes three loops of each sum. The others take a third of a large program's time.
        "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion,simplify-while-loops",
    }
    return known_options(options | ({"xla_backend_optimization_level": 0} if _depth(jaxpr) <= _FEW_LOOPS else {}))


def _depth(jaxpr: Any) -> int:
    """How deeply its loops nest."""
    depths = (
        (step.primitive.name in ("while", "scan")) + _depth(inner)
        for step in jaxpr.eqns
        for inner in core.jaxprs_in_params(step.params)
    )
    return max(depths, default=0)


def _load(path: Path) -> _Program | None:
    """None if the file is missing or damaged."""
    with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
        whole = path.read_bytes()
        if whole[:32] == _seal(path, whole[32:]):
            (code, inputs, outputs), result = pickle.loads(whole[32:])
            devices = jax.local_devices()[:1]
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=devices), result
    return None


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
