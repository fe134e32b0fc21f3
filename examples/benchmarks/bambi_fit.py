"""Fit the rows on standard input with Bambi, and print the time and the mixing as JSON.

bambi_peer.py runs this, perhaps in another environment, so it imports nothing of ours.
"""

import json
import re
import sys
import time

import arviz
import bambi
import nutpie
import pandas as pd


def fit(formula: str, data: pd.DataFrame, family: str, **options):
    model = bambi.Model(formula, data, family=family)
    # nutpie splits the names of dimensions at commas.
    model.set_alias({term[0]: f"f_{term[1]}" for term in re.finditer(r"hsgp\((\w+).*?\)", formula)})
    model.build()
    compiled = nutpie.compile_pymc_model(model.backend.model)
    trace = nutpie.sample(compiled, cores=1, seed=0, progress_bar=False, **options)
    return trace, [variable.name for variable in model.backend.model.free_RVs]


def main():
    (formula, family, target_accept), data = sys.argv[1:], pd.read_csv(sys.stdin)
    fit(formula, data, family, chains=1, tune=20, draws=20)
    start = time.perf_counter()
    trace, names = fit(
        formula, data, family, chains=4, draws=1_000, target_accept=float(target_accept)
    )
    seconds = time.perf_counter() - start
    table = arviz.summary(trace, var_names=names, kind="diagnostics", round_to="none")
    measured = {
        "seconds": seconds,
        "ESS": float(table["ess_bulk"].min()),
        "R-hat": float(table["r_hat"].max()),
        "divergences": int(trace.sample_stats["diverging"].sum()),
        "version": bambi.__version__,
    }
    print(json.dumps(measured))


if __name__ == "__main__":
    main()
