"""The printed summary of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bbeformula.results.options import check_alpha
from bbeformula.results.parameters import coefficient_columns, smooth_parameters
from bbeformula.results.prediction import summarise_draws
from bbeformula.results.tables import Report, Table

if TYPE_CHECKING:
    from bbeformula.results.results import BBEResults

_NUMBER_WIDTH = 10
_WIDTHS = (22, *[_NUMBER_WIDTH + 1] * 4, 7, 7)


def summarise(results: BBEResults, alpha: float) -> Report:
    """Return the overview, a table for each kind of term, and the warnings."""
    check_alpha(alpha)
    design, posterior = results.model._design, results._posterior

    def row(name: str, column: str) -> list[str]:
        return [name, *_describe(results, column, alpha)]

    def heading(text: str) -> list[str]:
        return [text, *[""] * 6]

    linear = list(map(row, design.linear_names, coefficient_columns(design)))
    smooths = []
    for term, curve in zip(design.smooths, posterior.smooths, strict=True):
        smooths.append(heading(f"{term.label}, prior: {term.prior.name}"))
        smooths += [row(f"  {name}", f"{term.label}.{name}") for name in smooth_parameters(curve)]
    spreads = [row("sigma", "sigma")]
    for group in design.groups:
        spreads.append(row(f"{group.label}, {len(group.levels)} levels", f"{group.label}.sd"))

    tables = [_overview(results)]
    limits = [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"]
    for names, rows in (
        (["Linear terms", "coef", "std err"], linear),
        (["Smooth terms", "mean", "std err"], smooths),
        (["Standard deviations", "mean", "std err"], spreads),
    ):
        if rows:
            headers = [*names, *limits, "R-hat", "ESS"]
            tables.append(Table(rows, widths=_WIDTHS, aligns="lrrrrrr", headers=headers))
    return Report(tables, results.warnings)


def _overview(results: BBEResults) -> Table:
    model, posterior, diagnostics = results.model, results._posterior, results.diagnostics
    left = [
        ("Dep. Variable:", model._design.response),
        ("No. Observations:", str(results.nobs)),
        ("Dropped, missing:", str(model._n_missing)),
        ("R-squared:", f"{results.rsquared:.3f}"),
        ("Sigma:", f"{posterior.sigma.mean():.4g}"),
    ]
    right = [
        ("Sampler:", results._fit_options["sampler"]),
        ("Chains:", str(posterior.chains)),
        ("Draws per chain:", str(posterior.draws)),
        ("Largest R-hat:", f"{diagnostics['r_hat'].max():.3f}"),
        ("Smallest ESS:", f"{np.floor(diagnostics['ess_bulk'].min()):.0f}"),
    ]
    if model._rows.weights is not None:
        left.insert(3, ("Dropped, zero weight:", str(model._n_zero_weight)))
        right.append(("Weights:", model._design.weights or "array"))
    rows = [[f"Formula: {' '.join(model.formula.split())}", "", "", ""]]
    rows += [[*first, *second] for first, second in zip(left, right, strict=True)]
    return Table(
        rows, widths=(22, 16, 22, 20), aligns="lrlr", title="Bayesian Spline Regression Results"
    )


def _describe(results: BBEResults, column: str, alpha: float) -> list[str]:
    values = results.draws[column].to_numpy(float)
    if np.ptp(values) == 0:
        return [f"{values[0]:.4g}", "constant", "", "", "", ""]
    numbers = summarise_draws(values[None, :], alpha)[:, 0]
    _, sd, lower, upper = numbers
    # A heavy tail inflates the standard deviation, and would round the interval away.
    spread = min(sd, upper - lower) or sd
    decimals = max(0, 2 - int(np.floor(np.log10(spread))))
    r_hat, ess = results.diagnostics.loc[column, ["r_hat", "ess_bulk"]]
    return [*(_number(x, decimals) for x in numbers), f"{r_hat:.3f}", f"{np.floor(ess):.0f}"]


def _number(value: float, decimals: int) -> str:
    fixed = f"{value:.{decimals}f}"
    return fixed if len(fixed) <= _NUMBER_WIDTH else f"{value:.3e}"
