"""Time what a new user waits for: the first fits of a new process, and the build.

Run as ``python -m examples.benchmarks.starting [item ...]``. The item ``build`` needs a C compiler
and fetches the build's requirements.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from examples.benchmarks import measure

ROOT = Path(__file__).parents[2]
ROUNDS = 5

DATA = """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
data = pd.DataFrame({"t": range(200), "x": rng.random(200)})
data["y"] = np.sin(6 * data.x) + rng.normal(0, 0.3, 200)
data["event"] = rng.binomial(1, 0.5 + 0.4 * np.sin(6 * data.x))
"""
LINE = "import statsmodels.formula.api as smf; smf.ols('y ~ x', data).fit()"
CURVE = "import bbeformula as bbe; bbe.fit('y ~ s(x)', data, seed=0, progress=False)"
LATER_FITS = {
    "a binary model": "'event ~ s(x)', data, family='binomial'",
    "an ar() model": "'y ~ s(x) + ar(t)', data",
}
TWICE = """
import time
for _ in range(2):
    start = time.perf_counter()
    bbe.fit(%s, seed=0, progress=False)
    print(time.perf_counter() - start)
"""


def python(*arguments: str) -> str:
    environment = os.environ | measure.ONE_THREAD
    return subprocess.check_output([sys.executable, *arguments], env=environment, text=True)


def whole_processes() -> dict:
    """Time a process from start to exit. The two alternate, so that other work slows both alike."""
    programs = {"a line with statsmodels": LINE, "a curve of 200 rows": CURVE}
    runs = [partial(python, "-c", DATA + program) for program in programs.values()]
    rounds = [[measure.timed(run)[1] for run in runs] for _ in range(ROUNDS)]
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    return {
        label: {"seconds": seconds, "ratio": seconds / medians[0]}
        for label, seconds in zip(programs, medians, strict=True)
    }


def first_of_a_kind() -> dict:
    """Time the same fit twice, in a process that has fitted only a Gaussian curve."""
    table = {}
    for label, arguments in LATER_FITS.items():
        first, second = map(float, python("-c", DATA + CURVE + TWICE % arguments).split())
        table[label] = {"first": first, "second": second, "ratio": first / second}
    return table


def build() -> dict:
    """Time pip's build of a wheel from a clean copy, with the installation of its tools."""
    with tempfile.TemporaryDirectory() as scratch:
        built = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
        shutil.copytree(ROOT / "bbeformula", Path(scratch, "bbeformula"), ignore=built)
        for name in ("LICENSE", "README.md", "pyproject.toml", "setup.py"):
            shutil.copy(ROOT / name, scratch)
        command = "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", scratch, scratch
        return {"a wheel from source": {"seconds": measure.timed(partial(python, *command))[1]}}


ITEMS = {"process": whole_processes, "kinds": first_of_a_kind, "build": build}


def main():
    for name in measure.parse_choices(argparse.ArgumentParser(description=__doc__), ITEMS).names:
        measure.show(pd.DataFrame.from_dict(ITEMS[name](), orient="index"))


if __name__ == "__main__":
    main()
