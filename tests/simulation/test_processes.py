"""The command, in processes of its own that talk over 127.0.0.1."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ssrjax as ssr
from tests.support import close

FILE = """
strength = "exponential(rate=[1, 2, 3])"
stress = "exponential(rate=2)"
n = 7
estimators.mle = { family = "exponential", method = "wald" }
"""
MAIN = "import ssrjax._simulation.checkpoint as c, ssrjax._cli as cli; c._SECONDS = 0; cli.main()"
"""The command, saving as often as it can."""
LONG = 3_000_001
"""Enough for a hundred rounds, so that a kill after the first comes well before the end."""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "study.toml").write_text(FILE)
    started = []

    def call(out, replications, devices=1, processes=1):
        command = [sys.executable, "-c", MAIN, "study", tmp_path / "study.toml"]
        command += ["--out", tmp_path / out, "--replications", str(replications)]
        with socket.create_server(("127.0.0.1", 0)) as free:
            joining = [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", f"--processes={processes}"]
        env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
        env |= {"JAX_COMPILATION_CACHE_DIR": os.environ["SSRJAX_TEST_CACHE"]}
        for index in range(processes):
            own = [*joining, f"--process-id={index}"] if processes > 1 else []
            started.append(subprocess.Popen(command + own, env=env, cwd=Path(ssr.__file__).parent.parent))
        return started[-processes:]

    yield call
    for process in started:
        process.kill()
        process.wait()


def finished(processes, folder):
    assert [process.wait(600) for process in processes] == [0] * len(processes)
    rows = ssr.Study.load(folder / "results.json").rows()
    return np.array([[value for value in row.values() if not isinstance(value, str)] for row in rows])


def wait_for_progress(processes, folder):
    path = folder / "checkpoint.json"
    while not (path.exists() and ssr.Study.load(path).rows()[0]["replications"]):
        assert all(process.poll() is None for process in processes)
        time.sleep(0.05)


def test_one_device_four_devices_and_two_processes_agree(start, tmp_path):
    one = finished(start("one", 50_001), tmp_path / "one")
    close(finished(start("four", 50_001, devices=4), tmp_path / "four"), one, 1e-10)
    close(finished(start("two", 50_001, processes=2), tmp_path / "two"), one, 1e-10)


@pytest.mark.slow
def test_killed_runs_resume(start, tmp_path):
    whole = finished(start("whole", LONG, devices=2), tmp_path / "whole")
    for out, processes, victim in [("alone", 1, 0), ("first", 2, 0), ("second", 2, 1)]:
        running = start(out, LONG, processes=processes)
        wait_for_progress(running, tmp_path / out)
        running[victim].kill()
        assert all(process.wait(300) for process in running) and not (tmp_path / out / "results.json").exists()
        close(finished(start(out, LONG, processes=3 - processes), tmp_path / out), whole, 1e-9)
