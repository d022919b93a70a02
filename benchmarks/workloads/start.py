"""The README's first analysis as a whole process, beside a script that uses the `reliability` package."""

import json
import os
import subprocess
import sys
import tempfile
from importlib import resources

from benchmarks.race import Race, Runner

DATA = resources.files("ssrjax.datasets") / "carbon_fibre.csv"
SCRIPT = """
import sys
import numpy as np
from reliability.Fitters import Fit_Weibull_2P
from scipy.optimize import minimize_scalar

# The reciprocals of inverse Weibull data are Weibull. The package has no shared shape, so that is profiled.
sides = [1 / column[~np.isnan(column)] for column in np.genfromtxt(sys.argv[1], delimiter=",", skip_header=1).T]
quiet = {"show_probability_plot": False, "print_results": False}

def fits(shape):
    return [Fit_Weibull_2P(failures=side, force_beta=shape, **quiet) for side in sides]

shape = minimize_scalar(lambda shape: -sum(fit.loglik for fit in fits(shape)), bounds=(3, 8)).x
strength, stress = fits(shape)
delta = (strength.alpha / stress.alpha) ** shape
print(60 / (3 + delta) / (4 + delta) / (5 + delta))
"""


def with_ssrjax(cache):
    command = [sys.executable, "-m", "ssrjax", "fit", "--example", "carbon-fibre", "--json"]
    output = subprocess.check_output(command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache})
    return [json.loads(output)["results"][1]["reliability"]]


def with_reliability():
    return [
        float(subprocess.check_output([sys.executable, "-c", SCRIPT, DATA], env=os.environ | {"MPLBACKEND": "agg"}))
    ]


def races(scale):
    with tempfile.TemporaryDirectory() as folder:
        for state, cache, target, rounds in (
            ("an empty", lambda: tempfile.mkdtemp(dir=folder), 1 / 1.5, 1),
            ("a warm", lambda: folder, 1, 3),
        ):
            peer = Runner("a script with reliability", with_reliability, target, rtol=1e-4)
            title = f"The README's first analysis, as a whole process with {state} cache"
            yield Race(title, lambda cache=cache: with_ssrjax(cache()), [peer], rounds, memory=False)
