"""Cross-validation of several models on the same rows and folds, and their ranking."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bbeformula.errors import DataError, check_alpha, check_choice, give_warnings, without_repeats
from bbeformula.families import Gaussian
from bbeformula.records import Specification
from bbeformula.validation.candidates import Candidate, EstimatorOnColumns, Refit
from bbeformula.validation.cross_validation import CrossValidation, run_candidates
from bbeformula.validation.trials import METRICS, gather_warnings, metric_titles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bbeformula.results.tables import Report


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

        title = f"Cross-validation: {len(self._best.scores)} folds, "
        title += f"{self._rows:,} rows"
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
    k: int | None,
    folds: Any,
    groups: Any,
    seed: int | None,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> Comparison:
    """Do the work of `compare`, which documents the options.

    ``warned`` has the warnings that each model which came fitted has already given.
    """
    check_alpha(alpha)
    metric = _ranking_metric(candidates)
    runs, warnings = run_candidates(candidates, k, folds, groups, seed, alpha, n_jobs, progress)
    results = {}
    for name, run in zip(candidates, runs, strict=True):
        results[name] = CrossValidation.of(run, alpha)
        new = without_repeats(gather_warnings(run.trials), warned.get(name, ()))
        warnings += [type(warning)(f"{name}: {warning}") for warning in new]
    give_warnings(warnings)
    counts, rows = next(iter(candidates.values())).specification.data.counts, runs[0].rows
    dropped = counts.n_used + counts.n_missing + (counts.n_zero_weight or 0) - rows
    return Comparison(results, metric, rows=rows, dropped=dropped, warnings=[*map(str, warnings)])


def on_columns(estimator: Any, models: list[Specification]) -> Candidate:
    """Give an estimator the first model's response and weights, and every model's predictors."""
    first = models[0]
    columns = {
        # Rows that this model dropped come out as NaN here, and are never used.
        name: model.training.data[name].set_axis(np.flatnonzero(model.training.used))
        for model in models
        for name in model.design.predictor_columns
    }
    features = pd.DataFrame(columns, index=np.flatnonzero(first.training.used))
    return EstimatorOnColumns(first, estimator, features)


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
