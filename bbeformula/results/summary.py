"""The printed summary of a fit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, zip_longest

import numpy as np
import pandas as pd

from bbeformula.errors import check_alpha, check_flag
from bbeformula.families import Gaussian
from bbeformula.families.binomial import Bernoulli
from bbeformula.posterior import PooledDraws, SmoothDraws
from bbeformula.records import Fit
from bbeformula.results.parameters import coefficient_columns, draws_frame, smooth_parameters
from bbeformula.results.tables import WIDTH, Report, Table

_NUMBER_WIDTH = 10
_MIXING, _MIXING_WIDTHS = ("R-hat", "ESS"), (7, 7)
_WIDTHS = (22, *[_NUMBER_WIDTH + 1] * 4, *_MIXING_WIDTHS)
_WIDEST_GAP = 5

Row = list[str]


def summarise(
    fit: Fit,
    diagnostics: pd.DataFrame,
    rsquared: float,
    edf: float,
    warnings: Sequence[str],
    alpha: float,
    detail: bool,
) -> Report:
    """Return the overview, a table for each kind of term, and the warnings."""
    check_alpha(alpha)
    check_flag("detail", detail)
    design = fit.design
    cells = _Cells(draws_frame(fit), diagnostics, alpha)
    linear = [
        cells.row(name, column)
        for part in design.predictors.values()
        for name, column in coefficient_columns(part).items()
    ]
    own = {x.name: cells.row(x.name, x.name) for x in design.family.parameters}
    spreads = [own.pop("sigma")] if "sigma" in own else []
    if detail:
        terms = [cells.table("Smooth terms", list(_smooth_parameters(fit, cells)))]
        spreads += _group_spreads(fit, cells)
    else:
        terms = [_smooths(fit, cells), _groups(fit, cells)]
    correlation = []
    if series := design.series:
        correlation.append(_heading(f"{series.label}, at a lag of {series.unit}"))
        correlation.append(cells.row("  rho", f"{series.label}.rho"))

    tables = [
        _overview(fit, diagnostics, rsquared, edf),
        cells.table("Linear terms", linear, "coef"),
        *terms,
        cells.table("Standard deviations", spreads),
        cells.table("Correlation", correlation),
        cells.table("Family", list(own.values())),
    ]
    remarks = design.terms.all_remarks
    if (counts := fit.data.counts).is_sample:
        remarks.append(
            f"The draws rest on all {counts.n_used:,} rows. The share explained, the total edf, "
            f"concurvity, residual checks and plotted points come from a sample of "
            f"{counts.n_sampled:,}."
        )
    return Report([table for table in tables if table is not None], warnings, remarks)


@dataclass(frozen=True)
class _Cells:
    """Writes the figures of the columns of the draws."""

    draws: pd.DataFrame
    diagnostics: pd.DataFrame
    alpha: float

    @property
    def limits(self) -> Row:
        """The headers of the credible interval."""
        return [f"[{self.alpha / 2:.4g}", f"{1 - self.alpha / 2:.4g}]"]

    def row(self, name: str, column: str) -> Row:
        """Return a parameter's mean, standard deviation, interval, R-hat and ESS."""
        values = self.draws[column].to_numpy(float)
        if np.ptp(values) == 0:
            return [name, f"{values[0]:.4g}", "constant", "", "", "", ""]
        lower, upper = np.quantile(values, [self.alpha / 2, 1 - self.alpha / 2])
        mean, sd = values.mean(), values.std()
        # A heavy tail inflates the standard deviation, and would round the interval away.
        spread = min(sd, upper - lower) or sd
        decimals = max(0, 2 - int(np.floor(np.log10(spread))))
        numbers = (_number(x, decimals) for x in (mean, sd, lower, upper))
        return [name, *numbers, *_worst_mixing(self.diagnostics.loc[[column]])]

    def mixing(self, label: str, parameters: Iterable[str]) -> Row:
        """Return the worst R-hat and ESS among a term's parameters."""
        return _worst_mixing(self.diagnostics.loc[[f"{label}.{name}" for name in parameters]])

    def table(self, title: str, rows: Sequence[Row], mean: str = "mean") -> Table | None:
        """Return a table of what `row` gives, if there is any."""
        headers = [title, mean, "std err", *self.limits, *_MIXING]
        return Table(rows, widths=_WIDTHS, aligns="lrrrrrr", headers=headers) if rows else None


def _smooths(fit: Fit, cells: _Cells) -> Table | None:
    """Return a line for each curve or surface."""
    rows, terms = [], []
    for part in fit.predictors.values():
        for term, curve in zip(part.design.smooths, part.posterior.smooths, strict=True):
            drawn = smooth_parameters(curve)
            edf = f"{drawn['edf'].mean():.2f}"
            figures = edf, _basis_size(curve), *_chances(curve), term.prior.name
            rows.append([term.label, *figures, *cells.mixing(term.label, drawn)])
            terms.append(term.term)
    headers = ["Smooth terms", "edf", "k", "P(zero)", "P(line)", "prior", *_MIXING]
    return _term_table(headers, rows, terms)


def _groups(fit: Fit, cells: _Cells) -> Table | None:
    """Return a line for each term of random intercepts, slopes or pooled curves."""
    rows = []
    for part in fit.predictors.values():
        for group, drawn in zip(part.design.groups, part.posterior.groups, strict=True):
            label, sd, _, lower, upper, *_ = cells.row(group.label, f"{group.label}.sd")
            edf = f"{max(drawn.edf.mean(), 0):.2f}"  # Monte Carlo error can take it below zero
            size = _basis_size(drawn) if isinstance(drawn, PooledDraws) else ""
            mixing = cells.mixing(label, drawn.parameters)
            rows.append([label, str(len(group.levels)), edf, size, sd, lower, upper, *mixing])
    headers = ["Groups", "levels", "edf", "k", "sd", *cells.limits, *_MIXING]
    return _term_table(headers, rows, [row[0] for row in rows])


def _chances(curve: SmoothDraws) -> Row:
    """Write the probabilities of being zero and of being a line, where the prior has them."""
    zero, line = (curve.parameters.get(name) for name in ("zero", "linear"))
    if all(margin.kind == "cc" for margin in curve.smooth.margins):
        line = None
    return ["" if draws is None else f"{draws.mean():.2f}" for draws in (zero, line)]


def _basis_size(curve: SmoothDraws | PooledDraws) -> str:
    """Write the median number of basis functions for each input."""
    return " x ".join(map(str, np.quantile(curve.sizes, 0.5, axis=0, method="lower")))


def _term_table(headers: Row, rows: Sequence[Row], terms: Sequence[str]) -> Table | None:
    """Leave out the empty columns, and give the labels all the room that the figures can spare."""
    if not rows:
        return None
    columns = [column for column in zip(headers, *rows, strict=True) if any(column[1:])]
    headers, *rows = map(list, zip(*columns, strict=True))
    figures = [max(map(len, column)) + 1 for column in columns[1 : -len(_MIXING)]]
    room = WIDTH - sum(figures) - sum(_MIXING_WIDTHS)
    rows = list(_under_headings(rows, terms, room))
    labels = (len(row[0]) for row in (headers, *rows) if len(row[0]) <= room)
    gap = min((room - max(labels, default=room)) // len(figures), _WIDEST_GAP - 1)
    widths = [room - gap * len(figures), *(width + gap for width in figures), *_MIXING_WIDTHS]
    return Table(rows, widths=widths, aligns="l" + "r" * (len(widths) - 1), headers=headers)


def _under_headings(rows: Sequence[Row], terms: Sequence[str], room: int) -> Iterator[Row]:
    """Name a term once, above its levels, if their whole labels would each need a second line."""
    for term, pairs in groupby(zip(terms, rows, strict=True), key=lambda pair: pair[0]):
        own = [row for _, row in pairs]
        if len(own) > 1 and max(len(row[0]) for row in own) > room:
            yield _heading(term, len(own[0]))
            own = [[f"  {label.removeprefix(term)}", *figures] for label, *figures in own]
        yield from own


def _smooth_parameters(fit: Fit, cells: _Cells) -> Iterator[Row]:
    """Yield a heading for each smooth or term of pooled curves, and a row for each parameter."""
    for part in fit.predictors.values():
        for term, curve in zip(part.design.smooths, part.posterior.smooths, strict=True):
            yield _heading(f"{term.label}, prior: {term.prior.name}")
            for name, values in smooth_parameters(curve).items():
                row = cells.row(f"  {name}", f"{term.label}.{name}")
                if name == "lambda" and "zero" in curve.parameters:  # its prior has no mean
                    row[:3] = "  lambda (median)", f"{np.median(values):.3g}", ""
                yield row
        for group, drawn in zip(part.design.groups, part.posterior.groups, strict=True):
            if group.smooth is not None:
                yield _heading(f"{group.label}, {len(group.levels)} levels, pooled")
                yield from (cells.row(f"  {x}", f"{group.label}.{x}") for x in drawn.parameters)


def _group_spreads(fit: Fit, cells: _Cells) -> list[Row]:
    return [
        cells.row(f"{group.label}, {len(group.levels)} levels", f"{group.label}.sd")
        for part in fit.design.predictors.values()
        for group in part.groups
        if group.smooth is None
    ]


def _heading(text: str, columns: int = len(_WIDTHS)) -> Row:
    return [text, *[""] * (columns - 1)]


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
    r_hat, ess = _worst_mixing(diagnostics)
    right = [
        ("Sampler:", fit.sampler),
        ("Chains:", str(posterior.chains)),
        ("Draws per chain:", str(posterior.draws)),
        ("Largest R-hat:", r_hat),
        ("Smallest ESS:", ess),
        ("Total edf:", f"{edf:.1f}"),
    ]
    if counts.n_zero_weight is not None:
        are_trials = family.has_trials and not isinstance(family, Bernoulli)
        weight, weights = ("trials", "Trials:") if are_trials else ("weight", "Weights:")
        left.insert(3, (f"Dropped, zero {weight}:", str(counts.n_zero_weight)))
        right.append((weights, "in the formula" if design.trials else design.weights or "array"))
    if posterior.route:
        right.append(("From sums:", posterior.route))
    if counts.passes:
        right.append(("Passes over rows:", str(counts.passes)))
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


def _worst_mixing(diagnostics: pd.DataFrame) -> Row:
    return [f"{diagnostics['r_hat'].max():.3f}", f"{np.floor(diagnostics['ess_bulk'].min()):.0f}"]


def _number(value: float, decimals: int) -> str:
    fixed = f"{value:.{decimals}f}"
    return fixed if len(fixed) <= _NUMBER_WIDTH else f"{value:.3e}"
