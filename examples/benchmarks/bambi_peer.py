"""Time a whole posterior beside Bambi's, with nutpie and ``hsgp()``, on three small models.

Run as ``python -m examples.benchmarks.bambi_peer [--python PATH] [model ...]``. It needs R with
lme4 for the data, and Bambi and nutpie in this Python or in the one named. Both sides make four
chains of 1,000 draws on one core. Bambi's time includes its compilation and warm-up, as ours
includes the search and warm-up; it fits once beforehand, so that its cache of compiled code is
full. The priors differ, so the two posteriors are alike but not the same.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from examples.benchmarks import measure
from examples.benchmarks.real_models import RealModel


class Pair(NamedTuple):
    ours: RealModel
    formula: str
    family: str = "gaussian"


def hsgp(*inputs: str, m: int = 12) -> str:
    return " + ".join(f"hsgp({name}, m={m}, c=1.5)" for name in inputs)


MODELS = {
    "mcycle": Pair(RealModel("MASS::mcycle", "accel ~ s(times)"), f"accel ~ {hsgp('times', m=25)}"),
    "pima": Pair(
        RealModel(
            "transform(rbind(MASS::Pima.tr, MASS::Pima.te), y = as.integer(type == 'Yes'))",
            "y ~ s(glu) + s(bmi) + s(age)",
            {"family": "binomial"},
        ),
        f"y ~ {hsgp('glu', 'bmi', 'age')}",
        "bernoulli",
    ),
    "sleepstudy": Pair(
        RealModel("lme4::sleepstudy", "Reaction ~ s(Days) + re(Subject)"),
        f"Reaction ~ {hsgp('Days', m=8)} + (1 | Subject)",
    ),
}


def time_bambi(pair: Pair, data: pd.DataFrame, python: str, target_accept: float) -> dict:
    script = Path(__file__).with_name("bambi_fit.py")
    # Without -P, the scripts of this folder would hide any library of the same name.
    run = subprocess.run(
        [python, "-P", script, pair.formula, pair.family, str(target_accept)],
        input=data.to_csv(index=False),
        env=os.environ | measure.ONE_THREAD,
        capture_output=True,
        text=True,
    )
    if run.returncode:
        raise SystemExit(f"Bambi failed. Are bambi and nutpie installed?\n{run.stderr}")
    return json.loads(run.stdout.splitlines()[-1])


def time_ours(model: RealModel, data: pd.DataFrame) -> dict[str, float]:
    results, seconds = measure.timed_fit(model.formula, data, measure.REPEATS, **model.options)
    return {"seconds": seconds, **measure.mixing(results)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="a Python that has Bambi")
    parser.add_argument("--target-accept", type=float, default=0.95, help="of Bambi's sampler")
    options, table = measure.parse_choices(parser, MODELS), {}
    for name in options.names:
        pair = MODELS[name]
        data = pair.ours.read()
        table[name, "bbeformula"] = measure.in_new_process(time_ours, pair.ours, data)
        table[name, "Bambi"] = time_bambi(pair, data, options.python, options.target_accept)
    frame = pd.DataFrame.from_dict(table, orient="index")
    measure.show(frame.assign(**{"ESS per second": frame["ESS"] / frame["seconds"]}))


if __name__ == "__main__":
    main()
