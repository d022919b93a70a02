"""A kept program saves a later process the tracing and compiling, and is never taken for another."""

import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from scipy import stats

import ssrjax as ssr
from ssrjax._cli import settings
from ssrjax._execute import kept
from tests.support import close

X, Y = np.array([2.0, 4.0, 6.0]), np.array([1.0, 2.0])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "folder", tmp_path)
    monkeypatch.setattr(kept, "_loaded", {})
    return tmp_path


def rate(x=X, family=ssr.Exponential):
    kept._loaded.clear()  # as in a new process
    return ssr.fit_sample(x, family).parameters["rate"]


def test_new_data_are_not_traced(folder, monkeypatch):
    close(rate(), 1 / 4, 1e-12)
    monkeypatch.delattr(kept, "_compile")
    close(rate(Y), 1 / 1.5, 1e-12)
    assert len(list(folder.iterdir())) == 1


def test_each_structure_has_its_own_program(folder):
    shapes = np.array([1.0, 2.0])
    for family, system, expected in [
        (ssr.Weibull, ssr.series(2), lambda delta: delta / (2 + delta)),
        (ssr.Weibull, ssr.series(3), lambda delta: delta / (3 + delta)),
        (ssr.Weibull, ssr.series(3).with_loading("separate"), lambda delta: (delta / (1 + delta)) ** 3),
        (ssr.InverseWeibull, ssr.parallel(3), lambda delta: 3 * delta / (1 + 3 * delta)),
    ]:
        laws = family(shape=shapes, scale=2.0), family(shape=shapes, scale=1.0)
        close(ssr.reliability(*laws, system, shared="shape"), expected(2**shapes), 1e-13)
    assert len(list(folder.iterdir())) == 4


def test_bounds_at_a_new_level_and_side():
    fit = ssr.fit(X, Y, ssr.Exponential)
    for side, level, miss in [("lower", 0.9, 0.1), ("lower", 0.8, 0.2), ("two-sided", 0.9, 0.05)]:
        lower = ssr.estimate(fit, method="exact", side=side, level=level).lower
        close(lower / (1 - lower), 4 / 1.5 * stats.f.ppf(miss, 4, 6), 1e-10)


def test_other_source_settings_or_types_trace_again(folder, monkeypatch):
    rate()
    assert rate(X.astype(np.float32)).dtype == np.float32
    with jax.default_matmul_precision("highest"):
        rate()
    monkeypatch.setattr(kept, "_edition", lambda: b"edited")
    rate()
    assert len(list(folder.iterdir())) == 4


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:1000], lambda old: old[:999] + b"?" + old[999:]])
def test_a_damaged_file_is_written_again(folder, damage):
    rate()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    close(rate(), 1 / 4, 1e-12)
    assert kept._load(path)


def test_a_folder_that_has_gone(folder):
    folder.rmdir()
    close(rate(), 1 / 4, 1e-12)


def test_a_family_from_outside_is_not_kept(folder):
    class Own(ssr.Exponential):
        pass

    close(rate(family=Own), 1 / 4, 1e-12)
    assert not list(folder.iterdir())


def test_another_machine_compiles_its_own(folder, monkeypatch):
    rate()
    monkeypatch.setattr(kept, "_machine", lambda: ["another"])
    monkeypatch.setattr(kept, "_edition", kept._edition.__wrapped__)
    rate()
    assert len(list(folder.iterdir())) == 2


def test_a_program_is_kept_whole_when_jaxs_own_cache_has_seen_it(folder):
    script = (
        "import ssrjax as ssr; from ssrjax._cli.settings import configure; configure();"
        "print(ssr.fit_sample([2.0, 4.0, 6.0], ssr.Exponential).parameters['rate'])"
    )
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    for lost in (True, False, False):
        close(float(subprocess.check_output([sys.executable, "-c", script], env=environment)), 1 / 4, 1e-12)
        (path,) = folder.glob("program-*")
        if lost:
            path.unlink()


@pytest.mark.parametrize("chosen", [False, True], ids=["the default folder", "one that the user chose"])
def test_old_programs_are_pruned_only_from_the_default_folder(chosen, folder, monkeypatch):
    cache = folder / "ssrjax"
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache) if chosen else "")
    monkeypatch.setattr(ssr, "configure", lambda **_: None)
    cache.mkdir()
    days = {"program-old": 91, "jit_f-old-cache": 91, "program-new": 89, "notes.txt": 500}
    for name, age in days.items():
        (cache / name).touch()
        os.utime(cache / name, (time.time() - age * 86_400,) * 2)
    settings.configure()
    assert {path.name for path in cache.iterdir()} == (set(days) if chosen else {"program-new", "notes.txt"})
