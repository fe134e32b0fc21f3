"""The printed summary of a fit."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from bbeformula.families import Gaussian
from bbeformula.records import Fit
from bbeformula.results.options import check_alpha
from bbeformula.results.parameters import (
    coefficient_columns,
    draws_frame,
    smooth_parameters,
)
from bbeformula.results.tables import Report, Table

_NUMBER_WIDTH = 10
_WIDTHS = (22, *[_NUMBER_WIDTH + 1] * 4, 7, 7)


def summarise(
    fit: Fit,
    diagnostics: pd.DataFrame,
    rsquared: float,
    edf: float,
    warnings: Sequence[str],
    alpha: float,
) -> Report:
    """Return the overview, a table for each kind of term, and the warnings."""
    check_alpha(alpha)
    design, posterior = fit.design, fit.posterior
    draws = draws_frame(design, posterior)

    def row(name: str, column: str) -> list[str]:
        return [name, *_describe(draws[column].to_numpy(float), diagnostics.loc[column], alpha)]

    def heading(text: str) -> list[str]:
        return [text, *[""] * 6]

    own = {x.name: row(x.name, x.name) for x in design.family.parameters}
    linear, smooths, spreads = [], [], [own.pop("sigma")] if "sigma" in own else []
    for part in fit.predictors.values():
        for name, column in zip(
            part.design.linear_names, coefficient_columns(part.design), strict=True
        ):
            linear.append(row(name, column))
        for term, curve in zip(part.design.smooths, part.posterior.smooths, strict=True):
            smooths.append(heading(f"{term.label}, prior: {term.prior.name}"))
            for name, values in smooth_parameters(curve).items():
                smooths.append(row(f"  {name}", f"{term.label}.{name}"))
                if name == "lambda" and "zero" in curve.parameters:  # its prior has no mean
                    smooths[-1][:3] = "  lambda (median)", f"{np.median(values):.3g}", ""
        for group, drawn in zip(part.design.groups, part.posterior.groups, strict=True):
            title = f"{group.label}, {len(group.levels)} levels"
            if group.smooth is None:
                spreads.append(row(title, f"{group.label}.sd"))
            else:
                smooths.append(heading(f"{title}, pooled"))
                smooths += [row(f"  {name}", f"{group.label}.{name}") for name in drawn.parameters]
    correlation = []
    if series := design.series:
        correlation.append(heading(f"{series.label}, at a lag of {series.unit}"))
        correlation.append(row("  rho", f"{series.label}.rho"))

    tables = [_overview(fit, diagnostics, rsquared, edf)]
    limits = [f"[{alpha / 2:.4g}", f"{1 - alpha / 2:.4g}]"]
    for names, rows in (
        (["Linear terms", "coef", "std err"], linear),
        (["Smooth terms", "mean", "std err"], smooths),
        (["Standard deviations", "mean", "std err"], spreads),
        (["Correlation", "mean", "std err"], correlation),
        (["Family", "mean", "std err"], list(own.values())),
    ):
        if rows:
            headers = [*names, *limits, "R-hat", "ESS"]
            tables.append(Table(rows, widths=_WIDTHS, aligns="lrrrrrr", headers=headers))
    return Report(tables, warnings)


def _overview(fit: Fit, diagnostics: pd.DataFrame, rsquared: float, edf: float) -> Table:
    design, posterior, counts = fit.design, fit.posterior, fit.data.counts
    family, parameters = design.family, posterior.parameters
    left = [
        ("Dep. Variable:", fit.design.response),
        ("No. Observations:", str(counts.n_used)),
        ("Dropped, missing:", str(counts.n_missing)),
        ("R-squared:" if family.link.is_identity else "Deviance explained:", f"{rsquared:.3f}"),
        *(
            (f"{x.title}:", f"{parameters[x.name].mean():.4g}")
            for x in family.parameters
            if x.title
        ),
    ]
    right = [
        ("Sampler:", fit.sampler),
        ("Chains:", str(posterior.chains)),
        ("Draws per chain:", str(posterior.draws)),
        ("Largest R-hat:", f"{diagnostics['r_hat'].max():.3f}"),
        ("Smallest ESS:", f"{np.floor(diagnostics['ess_bulk'].min()):.0f}"),
        ("Total edf:", f"{edf:.1f}"),
    ]
    if counts.n_zero_weight is not None:
        weight, weights = ("trials", "Trials:") if family.has_trials else ("weight", "Weights:")
        left.insert(3, (f"Dropped, zero {weight}:", str(counts.n_zero_weight)))
        right.append((weights, "in the formula" if design.trials else design.weights or "array"))
    if design.event is not None:
        left.insert(1, ("Event:", str(design.event)))
    if not isinstance(family, Gaussian):
        left.insert(0, ("Family:", family.name))
        right.insert(0, ("Link:", family.link.name))
    rows = [[f"Formula: {' '.join(fit.design.formula.split())}", "", "", ""]]
    for name, own in design.submodels.items():
        rows.append([f"Log {name}: {' '.join(own.formula.split())}", "", "", ""])
    rows += [[*first, *second] for first, second in zip_longest(left, right, fillvalue=("", ""))]
    widths = (22, 16, 22, 20) if family.link.is_identity else (22, 18, 20, 20)
    return Table(rows, widths=widths, aligns="lrlr", title="Bayesian Spline Regression Results")


def _describe(values: np.ndarray, diagnostics: pd.Series, alpha: float) -> list[str]:
    if np.ptp(values) == 0:
        return [f"{values[0]:.4g}", "constant", "", "", "", ""]
    numbers = values.mean(), values.std(), *np.quantile(values, [alpha / 2, 1 - alpha / 2])
    _, sd, lower, upper = numbers
    # A heavy tail inflates the standard deviation, and would round the interval away.
    spread = min(sd, upper - lower) or sd
    decimals = max(0, 2 - int(np.floor(np.log10(spread))))
    r_hat, ess = diagnostics[["r_hat", "ess_bulk"]]
    return [*(_number(x, decimals) for x in numbers), f"{r_hat:.3f}", f"{np.floor(ess):.0f}"]


def _number(value: float, decimals: int) -> str:
    fixed = f"{value:.{decimals}f}"
    return fixed if len(fixed) <= _NUMBER_WIDTH else f"{value:.3e}"
