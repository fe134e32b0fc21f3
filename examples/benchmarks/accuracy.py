"""Compare errors with mgcv's, on the same data sets.

Run as ``python -m examples.benchmarks.accuracy [part ...]``. The parts ``one-input``,
``two-inputs`` and ``three-inputs`` set the paper's and the adaptive prior beside mgcv with a large
basis, over the paper's settings; ``surfaces`` does so on its real data. mgcv's predictions are
kept under examples/output/, so that a second run refits only this package.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Memory

import bbeformula as bbe
from bbeformula.parallel import run_tasks
from examples.benchmarks import measure, mgcv
from examples.paper import functions
from examples.paper.datasets import OUTPUT, load

PRIORS = ["penalty-induced", "adaptive"]
ERROR_ROWS = 4_000


def predict_with_mgcv(formula: str, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    # bam maximises the same criterion as gam, and is far quicker on many rows.
    call = f"gam({formula}, method='REML')" if len(train) <= 2_000 else f"bam({formula})"
    return Memory(OUTPUT / "mgcv", verbose=0).cache(mgcv.fit)(call, train, test).predictions


def log_mse(estimate, truth) -> float:
    return 2 * np.log(measure.rmse(estimate, truth))


def replicate(name, n, sigma, correlation, seed, priors, k) -> list[dict]:
    """Fit one simulated data set under each prior, and score it beside mgcv."""
    data = functions.simulate(name, n, sigma, seed, correlation=correlation)
    test = data.head(ERROR_ROWS)
    peer = log_mse(predict_with_mgcv(functions.formula(name, f"k={k}"), data, test), test["f"])
    records = []
    for prior in priors:
        fit = partial(measure.quiet_fit, functions.formula(name), data, prior=prior)
        results, seconds = measure.timed(fit)
        band = results.get_prediction(test.head(500)).summary_frame()
        covered = test["f"].head(500).between(band["mean_ci_lower"], band["mean_ci_upper"])
        ours = log_mse(results.predict(test), test["f"])
        setting = {"function": name, "n": n, "sigma": sigma, "correlation": correlation}
        scores = {"log MSE": ours, "mgcv": peer, "difference": ours - peer}
        extras = {"coverage": covered.mean(), "seconds": seconds, **measure.mixing(results)}
        records.append({**setting, "prior": prior, **scores, **extras})
    return records


def summarise(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    groups = records.groupby(by)
    table = groups[["log MSE", "mgcv", "difference"]].mean()
    table["std err"] = groups["difference"].sem()
    return table.join(
        groups.agg({"coverage": "mean", "seconds": "mean", "ESS": "min", "R-hat": "max"})
    ).assign(fits=groups.size())


def run_replications(tasks: list[tuple], n_jobs: int) -> pd.DataFrame:
    results = run_tasks(replicate, tasks, n_jobs=n_jobs, progress=None, description="Data sets")
    return pd.DataFrame(itertools.chain.from_iterable(results))


def gu_wahba(correlation: float, options: argparse.Namespace) -> None:
    tasks = [
        ("gu-wahba", n, 2, correlation, seed, PRIORS[:1], 20)
        for seed in range(options.replications or 10)
        for n in (400, 4_000)
    ]
    measure.show(summarise(run_replications(tasks, options.jobs), ["correlation", "n"]))


def large_basis(name: str, n: int) -> int:
    return {1: 40, 2: 15, 3: 7 if n <= 400 else 10}[len(functions.inputs(name))]


def paper_settings(names: list[str], replications: int, options: argparse.Namespace) -> None:
    tasks = [
        (name, n, sigma, 0.0, seed, PRIORS, large_basis(name, n))
        for seed in range(options.replications or replications)
        for name in names
        for n in functions.sample_sizes(name)
        for sigma in functions.NOISE_LEVELS
    ]
    records = run_replications(tasks, options.jobs)
    measure.show(summarise(records, ["function", "n", "sigma", "prior"]))
    measure.show(summarise(records, ["prior"]))


def rainfall_error_of_mgcv(formula: str, n_jobs: int) -> float:
    stations = load("rainfall_us")
    tests = [test for _, test in stations.groupby("fold")]
    tasks = [(formula, stations.drop(test.index), test) for test in tests]
    means = run_tasks(predict_with_mgcv, tasks, n_jobs=n_jobs, progress=None, description="mgcv")
    return np.mean([measure.rmse(m, test["precip"]) for m, test in zip(means, tests, strict=True)])


def rainfall_errors(terms: str, peer_terms: str, priors: list[str], n_jobs: int) -> dict:
    errors = {}
    for prior in priors:
        model = bbe.BBEModel.from_formula(f"precip ~ {terms}", load("rainfall_us"), prior=prior)
        errors[prior] = model.cross_validate(folds="fold", n_jobs=n_jobs).rmse
    errors[f"mgcv, {peer_terms}"] = rainfall_error_of_mgcv(f"precip ~ {peer_terms}", n_jobs)
    return errors


def elevation(options: argparse.Namespace) -> None:
    terms, peer_terms = "te(lon, lat) + s(elevation)", "s(lon, lat, k=200) + s(elevation)"
    errors = rainfall_errors(terms, peer_terms, PRIORS[:1], options.jobs)
    measure.show(pd.Series(errors).to_frame("rainfall CV error with elevation"))


def surfaces(options: argparse.Namespace) -> None:
    errors = rainfall_errors("te(lon, lat)", "te(lon, lat, k=20)", PRIORS, options.jobs)
    measure.show(pd.Series(errors).to_frame("rainfall CV error"))
    data, truth = load("co2"), load("co2_truth")
    means = {
        p: measure.quiet_fit("co2 ~ te(lon, lat)", data, prior=p).predict(truth) for p in PRIORS
    }
    means["mgcv, 30 x 26"] = predict_with_mgcv("co2 ~ te(lon, lat, k=c(30, 26))", data, truth)
    errors = {label: measure.rmse(mean, truth["co2"]) for label, mean in means.items()}
    measure.show(pd.Series(errors).to_frame("CO2 error against the truth"))


PARTS = {
    "gu-wahba": partial(gu_wahba, 0.0),
    "correlated": partial(gu_wahba, 0.9),
    "elevation": elevation,
    "surfaces": surfaces,
    "one-input": partial(paper_settings, ["f1", "f2"], 5),
    "two-inputs": partial(paper_settings, ["f3", "f4", "f5"], 2),
    "three-inputs": partial(paper_settings, ["f6", "f7"], 1),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, help="data sets for each simulated setting")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    options = measure.parse_choices(parser, PARTS)
    warnings.simplefilter("ignore", bbe.BBEWarning)
    for name in options.names:
        print(f"== {name}", flush=True)
        PARTS[name](options)


if __name__ == "__main__":
    main()
