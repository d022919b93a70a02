"""Where the commands keep compiled code, and JAX's other settings for them."""

import functools
import json
import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from ssrjax._cli import cache, settings
from ssrjax._cli.outlines import Indescribable, outline, rebuilt
from ssrjax._cli.traces import SavedTraces
from ssrjax._core import compiling
from tests.support import close

with_modes = pytest.mark.skipif(sys.platform == "win32", reason="Windows keeps permissions elsewhere.")


@pytest.fixture(autouse=True)
def _own_settings(monkeypatch, tmp_path):
    kept = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    monkeypatch.setattr(os, "environ", kept | {"XDG_CACHE_HOME": str(tmp_path)})
    monkeypatch.setattr(compiling, "runner", None)  # so that what `configure` sets is undone


def evaluate(folder):
    """Runs a command in a process of its own, checks its answer, and returns its stderr."""
    laws = "--strength", "exponential(rate=1)", "--stress", "exponential(rate=3)"
    command = [sys.executable, "-m", "ssrjax", "evaluate", *laws, "--json"]
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    close(json.loads(done.stdout)["results"][0]["reliability"], 3 / 4, 1e-12)
    return done.stderr


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_damaged_entry_is_replaced_in_silence(tmp_path):
    folder = tmp_path / "code"
    evaluate(folder)
    entries = contents(folder)
    for name, code in entries.items():
        (folder / name).write_bytes(code[: len(code) // 2])
    damaged = contents(folder)
    assert entries and "cache" not in evaluate(folder)
    assert not set(contents(folder).values()) & set(damaged.values())
    evaluate(folder)
    assert set(contents(folder)) == set(entries)


def test_any_other_warning_is_still_shown():
    with pytest.warns(UserWarning, match="a doubt"), cache.deleting_damaged():
        warnings.warn("a doubt", stacklevel=1)


@pytest.mark.slow
def test_a_second_analysis_finds_all_its_code(tmp_path):
    command, folder = [sys.executable, "-m", "ssrjax", "fit", "--example", "carbon-fibre"], tmp_path / "ssrjax"
    first = subprocess.check_output(command, env=os.environ)
    entries = contents(folder)
    assert subprocess.check_output(command, env=os.environ) == first and entries and contents(folder) == entries


def test_a_saved_trace_is_used_only_for_its_own_arguments(tmp_path, monkeypatch):
    def run(family, x):
        monkeypatch.setattr(compiling, "runner", SavedTraces(tmp_path))  # as a new process would
        return ssr.fit_sample(x, family).loglik

    x = np.array([1.0, 2.5, 4.0])
    close(run(ssr.Exponential, x), stats.expon(scale=2.5).logpdf(x).sum(), 1e-13)
    saved = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr(jax.export, "export")
        close(run(ssr.Exponential, 2 * x), stats.expon(scale=5).logpdf(2 * x).sum(), 1e-13)
    assert saved and contents(tmp_path) == saved
    close(run(ssr.Rayleigh, x), stats.rayleigh(scale=np.sqrt(np.mean(x**2) / 2)).logpdf(x).sum(), 1e-13)
    assert run(ssr.Exponential, x.astype(np.float32)).dtype == np.float32
    before = set(contents(tmp_path))
    with jax.default_prng_impl("rbg"):
        run(ssr.Exponential, x)
    assert len(set(contents(tmp_path)) - before) == len(saved)


def test_a_saved_trace_is_for_the_cpu_on_a_machine_with_a_gpu(tmp_path, monkeypatch):
    """There, JAX exports for CUDA unless it is told otherwise."""
    monkeypatch.setattr(jax.export, "export", functools.partial(jax.export.export, platforms=["cuda"]))
    monkeypatch.setattr(compiling, "runner", SavedTraces(tmp_path))
    close(ssr.fit_sample([1.0, 2.5, 4.0], ssr.Exponential).distribution.rate, 0.4, 1e-13)
    assert contents(tmp_path)


def test_an_outline_rebuilds_only_the_packages_own_records():
    fit = ssr.fit(*ssr.datasets.carbon_fibre(), ssr.InverseWeibull, shared="shape")
    structure = jax.tree.structure({"fit": fit, "rest": [ssr.bridge(), None, (1.0,)]})
    assert rebuilt(json.loads(json.dumps(outline(structure)))) == structure
    assert len({json.dumps(outline(item)) for item in (1, True, 1.0, "1", (1,), [1], frozenset([1]))}) == 7
    for foreign in (lambda: 0, np.ones(1), json.JSONDecoder):
        with pytest.raises(Indescribable):
            outline((foreign,))
    for name in ("os:system", "ssrjax._cli.traces:Path", "ssrjax._cli.traces:os.system"):
        with pytest.raises(Indescribable):
            rebuilt([name, "true"])


@with_modes
def test_jax_does_not_use_a_refused_folder_by_itself(tmp_path):
    tmp_path.chmod(0o777)
    assert "Other users can write" in evaluate(tmp_path) and not contents(tmp_path)


@with_modes
@pytest.mark.parametrize(
    ("above", "own", "used"),
    [(0o755, 0o755, True), (0o1777, 0o700, True), (0o755, 0o775, False), (0o755, 0o1777, False), (0o777, 0o700, False)],
)
def test_only_a_folder_that_others_cannot_write_to_is_used(tmp_path, capsys, above, own, used):
    folder = tmp_path / "ssrjax"
    folder.mkdir()
    folder.chmod(own), tmp_path.chmod(above)
    assert cache.prepare() == (str(folder.resolve()) if used else None)
    assert ("Other users can write" in capsys.readouterr().err) != used


@with_modes
def test_a_new_folder_is_private_and_one_that_cannot_be_made_is_done_without(tmp_path):
    assert os.stat(cache.prepare()).st_mode & 0o777 == 0o700
    (tmp_path / "file").touch()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "file" / "code")
    assert cache.prepare() is None


def test_a_url_is_passed_on_untouched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = "memory://bucket//code/"
    assert cache.prepare() == "memory://bucket//code/" and not list(tmp_path.iterdir())


@pytest.mark.parametrize("chosen", [False, True])
def test_old_code_is_deleted_only_from_the_default_folder(tmp_path, chosen):
    folder, long_ago = tmp_path / "ssrjax", time.time() - 91 * 86_400
    folder.mkdir(0o700)
    for name in ("jit_new-1-cache", "jit_old-1-cache", "notes.txt"):
        (folder / name).touch()
        if "new" not in name:
            os.utime(folder / name, (long_ago, long_ago))
    if chosen:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    cache.prepare()
    assert set(contents(folder)) == {"jit_new-1-cache", "notes.txt", *["jit_old-1-cache"] * chosen}


@pytest.mark.parametrize("chosen", [None, "true"])
def test_a_gpus_memory_is_taken_as_needed_unless_the_user_says_otherwise(monkeypatch, chosen):
    monkeypatch.setattr(ssr, "configure", lambda **_: None)
    del os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]
    os.environ.update({"XLA_PYTHON_CLIENT_PREALLOCATE": chosen} if chosen else {})
    settings.configure()
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == (chosen or "false")
