"""The paper's univariate study: the proposed prior against plain basis exploration.

Run as ``python -m examples.paper.univariate``.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bbeformula as bbe
from examples.paper import report
from examples.paper.functions import FUNCTIONS, TRUE_BASIS_SIZE, formula, simulate
from examples.paper.methods import COLOURS, PLAIN, PROPOSED, TITLES
from examples.paper.runner import balanced, read_options, run_study, simulation_jobs

NAMES = ["f1", "f1*", "f2", "f2*"]
METHODS = [PROPOSED, PLAIN]
REPLICATIONS, PAPER_REPLICATIONS = [100] * 3, [500] * 3
GRID = (np.arange(100) + 0.5) / 100


def fit(function: str, n: int, sigma: float, seed: int, method: str) -> dict:
    # On these bounds the projections lie exactly in one of the candidate spline spaces.
    model = formula(function, "bounds=(0, 1)")
    data = simulate(function, n, sigma, seed)
    results = bbe.fit(model, data, prior=method, chains=1, draws=1000, seed=seed, progress=False)
    band = results.get_prediction({"x1": GRID}).summary_frame()
    truth = pd.Series(FUNCTIONS[function](GRID))
    covered = truth.between(band["mean_ci_lower"], band["mean_ci_upper"])
    means = results.draws.mean()
    return {
        "log_mse": np.log(((band["mean"] - truth) ** 2).mean()),
        "coverage": covered.mean(),
        "covered": covered.astype(int).tolist(),
        "J": means["s(x1).k[x1]"],
        "tau": means["s(x1).tau"],
    }


def table(records: pd.DataFrame) -> pd.DataFrame:
    def column(method: str, name: str):
        return records[records["method"] == method].groupby(report.SETTING)[name]

    result = report.log_mse_table(records)
    for method in METHODS:
        percentages = column(method, "coverage").agg(lambda c: report.with_error(100 * c, 1))
        result[f"coverage, {TITLES[method]}"] = percentages
    for method in METHODS:
        result[f"J, {TITLES[method]}"] = column(method, "J").mean().round(1)
    return result.assign(tau=column(PROPOSED, "tau").mean().round(2))


def plot_functions() -> Figure:
    figure = report.new_figure(8, 2.6)
    u = np.linspace(0, 1, 500)
    for ax, name in zip(figure.subplots(1, 2, sharey=True), ["f1", "f2"], strict=True):
        ax.plot(u, FUNCTIONS[name](u), color="black", label=name)
        ax.plot(u, FUNCTIONS[f"{name}*"](u), "--", color="#e69f00", label=f"{name}*")
        ax.set_xlabel("u")
        ax.legend(frameon=False)
    return figure


def plot_coverage(ax, records: pd.DataFrame) -> None:
    """Draw the coverage along the unit interval, one stretch for each sample size."""
    sizes = sorted(records["n"].unique())
    for (n, method), covered in records.groupby(["n", "method"])["covered"]:
        along = sizes.index(n) + 0.9 * (GRID - 0.5)
        ax.plot(along, np.mean(covered.tolist(), axis=0), color=COLOURS[method], lw=0.8)
    ax.axhline(0.95, color="goldenrod", lw=1, zorder=0)


def plot_performance(records: pd.DataFrame) -> Figure:
    figure = report.new_figure(10, 8)
    axes = figure.subplots(4, len(NAMES), sharex=True, sharey="row")
    for name, fits in records.groupby("function"):
        error, coverage, size, tau = axes[:, NAMES.index(name)]
        error.set_title(f"{name}, sigma = {fits['sigma'].iloc[0]}")
        report.plot_by_size(error, fits, "log_mse")
        plot_coverage(coverage, fits)
        report.plot_by_size(size, fits, "J")
        if name in TRUE_BASIS_SIZE:
            size.axhline(TRUE_BASIS_SIZE[name], color="goldenrod", lw=1, zorder=0)
        report.plot_by_size(tau, fits[fits["method"] == PROPOSED], "tau")
        tau.set_xlabel("n")
    labels = ["log MSE", "coverage along (0, 1)", "posterior mean of J", "posterior mean of tau"]
    for ax, label in zip(axes[:, 0], labels, strict=True):
        ax.set_ylabel(label)
    report.add_legend(figure, METHODS)
    return figure


def main():
    options = read_options(__doc__)
    jobs = simulation_jobs(NAMES, METHODS, PAPER_REPLICATIONS if options.full else REPLICATIONS)
    records = balanced(run_study("univariate", fit, jobs, options))
    report.print_table("Log MSE, coverage of 95% bands, and posterior means", table(records))
    report.print_table("Fall of the error with n", report.rate_table(records))
    report.save(plot_functions(), "functions")
    for sigma, fits in records.groupby("sigma"):
        report.save(plot_performance(fits), f"univariate-{sigma}")


if __name__ == "__main__":
    main()
