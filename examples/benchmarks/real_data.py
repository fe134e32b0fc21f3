"""Cross-validate the default and the adaptive prior beside mgcv, on real data.

Run as ``python -m examples.benchmarks.real_data [model ...]``. It needs R with its recommended
packages and lme4. An error is the RMSE over all held-out rows of five folds, and a time is that of
one fit to all rows.
"""

import argparse
import os
import re
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bbeformula as bbe
from examples.benchmarks import measure
from examples.benchmarks.real_models import MODELS, RealModel

FOLDS = 5
PRIORS = {"default": {}, "adaptive": {"prior": "adaptive"}}
GENEROUS_SIZE = {1: 40, 2: 100}
SMOOTH = re.compile(r"\b(?:s|te)\(([\w, ]+?)(?:, by=(\w+))?\)")


def with_folds(data: pd.DataFrame) -> pd.DataFrame:
    return data.assign(fold=np.random.default_rng(0).permutation(len(data)) % FOLDS)


def mgcv_call(model: RealModel, data: pd.DataFrame) -> str:
    """Write the model for mgcv, with bases as generous as every fold's rows allow."""
    trains = [data[data["fold"] != fold] for fold in range(FOLDS)]
    curves = sum(data[by].nunique() if by else 1 for _, by in SMOOTH.findall(model.formula))
    # mgcv refuses more coefficients than rows; a quarter is left for the other terms.
    share = 3 * min(map(len, trains)) // (4 * max(curves, 1))

    def thin_plate(smooth: re.Match) -> str:
        inputs, by = smooth[1].split(", "), f", by={smooth[2]}" if smooth[2] else ""
        distinct = min(len(train[inputs].drop_duplicates()) for train in trains)
        return f"s({smooth[1]}{by}, k={min(GENEROUS_SIZE[len(inputs)], distinct, share)})"

    formula = re.sub(r"\bre\((\w+)\)", r"s(\1, bs='re')", SMOOTH.sub(thin_plate, model.formula))
    return f"gam({formula}, family={model.r_family}, method='REML')"


def run_mgcv(call: str, data: pd.DataFrame) -> tuple[float, np.ndarray]:
    """Give the seconds of one fit, and the out-of-fold means."""
    run = subprocess.run(
        ["Rscript", Path(__file__).with_suffix(".R"), call],
        input=data.to_csv(index=False),
        env=os.environ | measure.ONE_THREAD,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    output = np.array(run.stdout.split(), float)
    return output[0], output[1:]


def compare(model: RealModel) -> dict[str, float]:
    """Give mgcv's error, each prior's error over it, and everyone's seconds."""
    data = with_folds(model.read())
    response = data[model.formula.partition("~")[0].strip()]
    peer_seconds, peer_means = run_mgcv(mgcv_call(model, data), data)
    peer = measure.rmse(peer_means, response)
    errors, seconds = {}, {"mgcv s": peer_seconds}
    for label, prior in PRIORS.items():
        ours = bbe.BBEModel.from_formula(model.formula, data, **model.options, **prior)
        validation = ours.cross_validate(folds="fold", chains=1, draws=1_000, progress=False)
        errors[label] = measure.rmse(validation.predictions, response) / peer
        _, seconds[f"{label} s"] = measure.timed(lambda m=ours: m.fit(seed=0, progress=False))
    return {"rows": len(data), "mgcv RMSE": peer, **errors, **seconds}


def main():
    options = measure.parse_choices(argparse.ArgumentParser(description=__doc__), MODELS)
    warnings.simplefilter("ignore", bbe.BBEWarning)
    table = pd.DataFrame.from_dict(
        {name: compare(MODELS[name]) for name in options.names}, orient="index"
    )
    measure.show(table)
    measure.show(table[list(PRIORS)].agg(["mean", "median", "max"]))


if __name__ == "__main__":
    main()
