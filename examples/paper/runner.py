"""Run a study's fits in parallel, each saved as it ends, so that a stopped run can resume."""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

import bbeformula as bbe
from bbeformula.parallel import run_tasks
from examples.paper.datasets import OUTPUT
from examples.paper.functions import NOISE_LEVELS, sample_sizes

RESULTS = OUTPUT / "paper"


def read_options(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="use the paper's replication counts")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    parser.add_argument("--report", action="store_true", help="only report the fits done so far")
    return parser.parse_args()


def run_study(
    name: str, function: Callable[..., dict], jobs: Sequence[dict], options: argparse.Namespace
) -> pd.DataFrame:
    """Give a row for each job: its keywords, and what ``function(**job)`` returned."""
    directory = RESULTS / name
    directory.mkdir(parents=True, exist_ok=True)
    paths = [directory / _file_name(job) for job in jobs]
    if not options.report:
        pairs = zip(jobs, paths, strict=True)
        tasks = [(function, job, path) for job, path in pairs if not path.exists()]
        run_tasks(_run_job, tasks, n_jobs=options.jobs, progress=None, description=name)
    records = [json.loads(path.read_text()) for path in paths if path.exists()]
    if not records:
        raise SystemExit(f"Nothing is saved in {directory} yet. Run without --report.")
    return pd.DataFrame(records)


def simulation_jobs(names: list[str], methods: list[str], replications: list[int]) -> list[dict]:
    """List the fits seed by seed, so that a run cut short has covered every setting alike.

    ``replications`` has a count for each of the three sample sizes.
    """
    return [
        {"function": name, "n": n, "sigma": sigma, "seed": seed, "method": method}
        for seed in range(max(replications))
        for name in names
        for n, count in zip(sample_sizes(name), replications, strict=True)
        if seed < count
        for sigma in NOISE_LEVELS
        for method in methods
    ]


def balanced(records: pd.DataFrame) -> pd.DataFrame:
    """Keep the simulated data sets that every method has fitted."""
    fitted = records.groupby(["function", "n", "sigma", "seed"])["method"].transform("size")
    return records[fitted == records["method"].nunique()]


def _file_name(job: dict) -> str:
    return "_".join(map(str, job.values())).replace("*", "star") + ".json"


def _run_job(function: Callable[..., dict], job: dict, path: Path) -> None:
    start = time.perf_counter()
    # The studies keep few draws, and hold each prior as the paper sets it whatever it warns of.
    with warnings.catch_warnings(action="ignore", category=bbe.BBEWarning):
        record = job | function(**job) | {"seconds": time.perf_counter() - start}
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps(record))
    unfinished.replace(path)
