"""Cross-validation of one model, or of several on the same rows and folds, and its results."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bbeformula.errors import (
    BBEWarning,
    DataError,
    check_alpha,
    check_choice,
    give_warnings,
    without_repeats,
)
from bbeformula.families import Gaussian
from bbeformula.validation.candidates import Candidate, Refit
from bbeformula.validation.partitioned import run_partitioned
from bbeformula.validation.trials import (
    METRICS,
    Options,
    Run,
    gather_warnings,
    metric_titles,
    run_trials,
    score_folds,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bbeformula.results.tables import Report

FIT_OPTIONS = ("chains", "draws", "sampler")


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """How well a model predicted rows that it was not fitted to.

    Attributes
    ----------
    scores : DataFrame
        A row per fold: ``rmse``, ``mae``, the mean log predictive density ``log_density``,
        the ``coverage`` of the predictive intervals, and the number of ``rows`` scored.
    predictions : Series
        The out-of-fold posterior mean of each row in use: NaN for a row that was never held
        out, and the average for one held out more than once. For a Dask frame it is lazy.
    alpha : float
        The intervals have probability ``1 - alpha``.
    seconds : float
        Time spent fitting and predicting, summed over the folds.
    """

    scores: pd.DataFrame
    predictions: pd.Series
    alpha: float
    seconds: float

    @property
    def rmse(self) -> float:
        """The mean over the folds of the root mean squared error."""
        return float(self.scores["rmse"].mean())

    @classmethod
    def of(cls, run: Run, alpha: float) -> "CrossValidation":
        seconds = sum(trial.seconds for trial in run.trials)
        return cls(score_folds(run.trials), run.predictions, alpha, seconds)

    def __repr__(self) -> str:
        scores = self.scores[METRICS].rename(columns=metric_titles(self.alpha))
        table = pd.DataFrame({"mean": scores.mean(), "std err": scores.sem()})
        title = (
            f"Cross-validation: {scores['RMSE'].count()} folds, {self.scores['rows'].sum():,} rows"
        )
        return f"{title}\n{table.to_string(float_format='{:.4g}'.format)}"


def cross_validate(refit: Refit, options: Options) -> CrossValidation:
    """Refit one model without each fold, and warn of whatever went wrong."""
    for option in refit.fit_options:
        check_choice("An option for the refits", option, FIT_OPTIONS)
    (run,), unscored = _run({None: refit}, options)
    give_warnings([*gather_warnings(run.trials), *unscored])
    return CrossValidation.of(run, options.alpha)


def _run(
    candidates: Mapping[Hashable, Candidate], options: Options
) -> tuple[list[Run], list[BBEWarning]]:
    """Try each candidate on each fold, wherever the rows lie; raise only if every trial fails."""
    check_alpha(options.alpha)
    is_partitioned = any(each.specification.is_partitioned for each in candidates.values())
    runs, lost = (run_partitioned if is_partitioned else run_trials)(candidates, options)
    errors = [trial.error for run in runs for trial in run.trials]
    if errors[0] is not None and None not in errors:
        raise errors[0]
    message = (
        f"{lost} held-out row(s) have a factor level that their training rows lack, and are left "
        "out of every score. To score them, merge rare levels or write the factor as re(g)."
    )
    return runs, [BBEWarning(message)] if lost else []


class Comparison:
    """Models ranked by cross-validation: by RMSE if all are Gaussian, and else by log density.

    Attributes
    ----------
    frame : DataFrame
        A row per model, best first; a model that failed in some fold comes after those that did
        not. ``rmse``, ``mae``, ``log_density`` and ``coverage`` are means over its ``folds``
        scored folds. ``rmse_diff`` is the mean of its fold-by-fold RMSE less the best model's,
        and ``rmse_diff_se`` the standard error of that. ``seconds`` sums its folds' times.
        A ranking by log density adds ``log_density_diff`` and ``log_density_diff_se``.
    results : dict of CrossValidation
        Each model's scores by fold and out-of-fold predictions, in the same order.
    """

    def __init__(
        self,
        results: Mapping[Hashable, CrossValidation],
        metric: str,
        *,
        rows: int,
        dropped: int,
        warnings: Sequence[str],
    ) -> None:
        ranked = sorted(results.items(), key=lambda item: _rank(item[1], metric))
        self.results = dict(ranked)
        self._best, self._metric = ranked[0][1], metric
        self._rows, self._dropped, self._warnings = rows, dropped, warnings
        self.frame = pd.DataFrame(
            [_summarise(result, self._best, metric) for result in self.results.values()],
            index=pd.Index(list(self.results), name="model", tupleize_cols=False),
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the table as plain text, 80 columns wide."""
        return self._report().as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self._report().as_html()

    def as_latex(self) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""
        return self._report().as_latex()

    def as_csv(self) -> str:
        """Return the table as comma-separated values."""
        return self._report().as_csv()

    def plot(self, metric: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a box plot of each model's scores over the folds, the best at the top.

        Parameters
        ----------
        metric : {"rmse", "mae", "log_density", "coverage"}, optional
            By default the one that ranks the models.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        import matplotlib.pyplot as plt

        from bbeformula.results.plots.style import escape_label

        metric = self._metric if metric is None else metric
        check_choice("metric", metric, METRICS)
        if ax is None:
            _, ax = plt.subplots(figsize=(6, 1.2 + 0.45 * len(self.results)), layout="constrained")
        boxes = [result.scores[metric].dropna() for result in self.results.values()]
        positions = np.arange(len(boxes))[::-1]
        ax.boxplot(
            boxes,
            positions=positions,
            orientation="horizontal",
            widths=0.6,
            patch_artist=True,
            boxprops={"facecolor": "#c6dbef"},
            medianprops={"color": "black"},
        )
        ax.set_yticks(positions, [escape_label(name) for name in self.results])
        title = metric_titles(self._best.alpha)[metric]
        ax.set_xlabel(escape_label(f"{title} of a held-out fold"))
        return cast("Figure", ax.get_figure(root=True))

    def _report(self) -> "Report":
        from bbeformula.results.tables import Report, Table

        title = f"Cross-validation: {len(self._best.scores)} folds, {self._rows:,} rows"
        if self._dropped:
            title += f" ({self._dropped:,} dropped)"
        level = f"{100 * (1 - self._best.alpha):g}%"
        columns = {
            "rmse": ("RMSE", "#.4g"),
            "mae": ("MAE", "#.4g"),
            "log_density": ("log dens", ".3f"),
            "coverage": (f"in {level}", ".1%"),
            "seconds": ("seconds", ".1f"),
        }
        columns = {
            self._metric: columns.pop(self._metric),
            f"{self._metric}_diff": ("vs best", ".3g"),
            f"{self._metric}_diff_se": ("std err", ".2g"),
            **columns,
        }
        headers = ["", *(header for header, _ in columns.values())]
        cells = [
            [str(name), *(_format(row[key], spec) for key, (_, spec) in columns.items())]
            for name, row in self.frame.iterrows()
        ]
        widths = [14, 10, 10, 10, 10, 10, 8, 8]
        table = Table(cells, widths=widths, aligns="lrrrrrrr", headers=headers, title=title)
        return Report([table], self._warnings)


def _rank(result: CrossValidation, metric: str) -> tuple[float, ...]:
    """Put the most folds first, and among estimators without a density the least error."""
    by_error = -result.scores["rmse"].count(), result.rmse
    if metric == "rmse":
        return by_error
    densities = result.scores[metric]
    return -densities.count(), -np.nan_to_num(densities.mean()), *by_error


def _summarise(result: CrossValidation, best: CrossValidation, metric: str) -> dict[str, float]:
    row = dict(result.scores[METRICS].mean())
    for name in dict.fromkeys(["rmse", metric]):
        difference = result.scores[name] - best.scores[name]
        row |= {f"{name}_diff": difference.mean(), f"{name}_diff_se": difference.sem()}
    return row | {"seconds": result.seconds, "folds": result.scores["rmse"].count()}


def _format(value: float, spec: str) -> str:
    return "n/a" if np.isnan(value) else format(value, spec)


def compare_candidates(
    candidates: Mapping[Hashable, Candidate],
    warned: Mapping[Hashable, Sequence[str]],
    options: Options,
) -> Comparison:
    """Rank them. ``warned`` has the warnings that each which came fitted has already given."""
    metric = _ranking_metric(candidates)
    runs, warnings = _run(candidates, options)
    results = {}
    for name, run in zip(candidates, runs, strict=True):
        results[name] = CrossValidation.of(run, options.alpha)
        new = without_repeats(gather_warnings(run.trials), warned.get(name, ()))
        warnings += [type(warning)(f"{name}: {warning}") for warning in new]
    give_warnings(warnings)
    counts, rows = next(iter(candidates.values())).specification.data.counts, runs[0].rows
    dropped = counts.n_used + counts.n_missing + (counts.n_zero_weight or 0) - rows
    return Comparison(results, metric, rows=rows, dropped=dropped, warnings=[*map(str, warnings)])


def _ranking_metric(candidates: Mapping[Hashable, Candidate]) -> str:
    """Choose the score to rank by, and refuse to weigh probabilities against densities."""
    families = {name: each.specification.design.family for name, each in candidates.items()}
    by_kind = {
        family.is_discrete: f"{name!r} is {family.name}"
        for name, family in families.items()
        if isinstance(candidates[name], Refit)
    }
    if len(by_kind) > 1:
        raise DataError(
            f"The model {by_kind[True]}, and gives the probability of a count, but "
            f"{by_kind[False]}, and gives a density per unit of a continuous response. These "
            "cannot be ranked: compare each kind on its own, or the rmse of their cross_validate()."
        )
    by_mass = {
        bool(families[name].has_mass(each.specification.rows.y).any()): name
        for name, each in candidates.items()
        if isinstance(each, Refit)
    }
    if len(by_mass) > 1:
        raise DataError(
            f"The model {by_mass[True]!r} gives the probability of a zero, but {by_mass[False]!r} "
            "gives a density there. These cannot be ranked: compare the rmse of their "
            "cross_validate()."
        )
    has_sigma = any(each.specification.design.submodels for each in candidates.values())
    is_gaussian = all(isinstance(x, Gaussian) for x in families.values())
    return "rmse" if is_gaussian and not has_sigma else "log_density"
