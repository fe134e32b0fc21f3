"""The paper's multivariate study: the proposed prior against its three competitors.

Run as ``python -m examples.paper.multivariate``. BART needs the ``bart`` extra.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bbeformula as bbe
from examples.paper import report
from examples.paper.functions import NOISE_LEVELS, formula, inputs, simulate
from examples.paper.methods import BART, COLOURS, FEW_DRAWS, METHODS, PSPLINE, bart
from examples.paper.runner import balanced, read_options, run_study, simulation_jobs

NAMES = ["f3", "f4", "f5", "f6", "f7"]
REPLICATIONS, PAPER_REPLICATIONS = [10, 10, 3], [25] * 3
ERROR_ROWS = 2_000

# No one size is fair to P-splines: too few functions bias f5 and f7, and too many add variance
# to the others. So each function has a size that suits it, a help that no other method gets.
PSPLINE_SIZES = {"f3": 10, "f4": 10, "f5": (30, 10), "f6": 6, "f7": (8, 12, 8)}


def fit(function: str, n: int, sigma: float, seed: int, method: str) -> dict:
    data = simulate(function, n, sigma, seed)
    test = data.head(ERROR_ROWS)
    if method == BART:
        columns = inputs(function)
        mean = bart(seed).fit(data[columns], data["y"]).predict(test[columns])
        sizes = []
    else:
        model = formula(function, f"k={PSPLINE_SIZES[function]}" if method == PSPLINE else "")
        results = bbe.fit(model, data, prior=method, seed=seed, progress=False, **FEW_DRAWS)
        mean = results.predict(test)
        sizes = results.draws.filter(like=".k[").mean().tolist()
    return {"log_mse": np.log(((mean - test["f"]) ** 2).mean()), "sizes": sizes}


def plot_errors(records: pd.DataFrame) -> Figure:
    figure = report.new_figure(11, 5.5)
    axes = figure.subplots(len(NOISE_LEVELS), len(NAMES), sharex=True, sharey="row")
    for (name, sigma), fits in records.groupby(["function", "sigma"]):
        ax = axes[NOISE_LEVELS.index(sigma), NAMES.index(name)]
        means = fits.pivot_table("log_mse", index="n", columns="method")
        for method in means:
            ax.semilogx(means[method], "o-", color=COLOURS[method], ms=3, lw=1)
        ax.set_xticks(means.index, [f"{n:,}" for n in means.index], size="small")
        ax.minorticks_off()
        ax.margins(x=0.12)
        ax.set_title(f"{name}, sigma = {sigma}")
    figure.supxlabel("n", size="medium")
    figure.supylabel("mean log MSE", size="medium")
    report.add_legend(figure, METHODS)
    return figure


def main():
    options = read_options(__doc__)
    jobs = simulation_jobs(NAMES, METHODS, PAPER_REPLICATIONS if options.full else REPLICATIONS)
    records = balanced(run_study("multivariate", fit, jobs, options))
    report.print_table("Log MSE, and each competitor's excess", report.log_mse_table(records))
    report.print_table("Fall of the error with n", report.rate_table(records))
    report.save(plot_errors(records), "multivariate")


if __name__ == "__main__":
    main()
