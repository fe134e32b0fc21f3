"""The scikit-learn estimators. Importing this module needs scikit-learn."""

import keyword
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_consistent_length, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from bbeformula.errors import DataError, FormulaError
from bbeformula.families import Binomial, Ordinal
from bbeformula.formula import as_frame
from bbeformula.formula.frames import is_missing
from bbeformula.formula.parser import split_sides
from bbeformula.formula.quoting import reveal
from bbeformula.interface.model import BBEModel
from bbeformula.priors import NoisePrior, Prior

__all__ = ["BBEClassifier", "BBERegressor"]

# The default formula smooths a column only if there is this much to learn a curve from.
_MIN_DISTINCT_VALUES = 10
_MIN_ROWS_PER_COLUMN = 10

# A floor on the noise variance, relative to y's, lets a noise-free y be fitted like any other.
_NOISE_FLOOR = 1e-12


@dataclass(repr=False, eq=False)
class _Estimator(BaseEstimator):
    """What the regressor and the classifier share: all but the response."""

    formula: str | None = None
    _: KW_ONLY
    prior: str | Prior | None = None
    weights: str | None = None
    missing: str = "raise"
    chains: int = 4
    draws: int = 1000
    sampler: str = "collapsed"
    n_jobs: int | None = 1
    random_state: int | np.random.RandomState | None = None

    def _fit(self, X: Any, y: np.ndarray, **options: Any) -> Self:
        frame = self._as_frame(X, reset=True)
        check_consistent_length(frame, y)
        response, terms = self._read_formula(frame)
        self.formula_ = f"{_quote(response)} ~ {terms}"
        frame[response] = y
        model = BBEModel.from_formula(
            self.formula_,
            frame,
            prior=self.prior,
            weights=self.weights,
            missing=self.missing,
            # The caller is often scikit-learn, whose variables mean nothing to a formula.
            context={},
            **options,
        )
        if model.specification.design.terms.has_plain_noise:
            floor = NoisePrior(b_sigma=_NOISE_FLOOR * (y.var() or 1.0))
            model = BBEModel(replace(model.specification, noise=floor))
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.results_ = model.fit(
            chains=self.chains,
            draws=self.draws,
            seed=int(seed),
            sampler=self.sampler,
            n_jobs=self.n_jobs,
            progress=False,
        )
        return self

    def _posterior_mean(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "results_")
        frame = self._as_frame(X, reset=False)
        used = self.results_.record.design.predictor_columns
        if self.missing == "raise" and (gaps := [x for x in used if is_missing(frame[x]).any()]):
            raise DataError(
                f"X has missing values (NaN) in {', '.join(map(repr, gaps))}. Fill them, or use "
                'missing="drop", which predicts NaN for such rows.'
            )
        mean, family = np.array(self.results_.predict(frame)), self.results_.record.design.family
        return mean @ family.numbers if isinstance(family, Ordinal) else mean

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    def _as_frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """Check ``X`` as scikit-learn does, but leave a frame its factors and dates."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = X if isinstance(X, pd.DataFrame) else as_frame(X)
        else:
            array = validate_data(
                self,
                X,
                reset=reset,
                ensure_all_finite="allow-nan" if self.missing == "drop" else True,
                ensure_min_samples=2 if reset else 1,
            )
            frame = pd.DataFrame(array)
        numbered = [f"x{position}" for position in range(self.n_features_in_)]
        return frame.set_axis(getattr(self, "feature_names_in_", numbered), axis=1)

    def _read_formula(self, frame: pd.DataFrame) -> tuple[str, str]:
        """Give the response's column name and the right-hand side."""
        unused_name = "y"
        while unused_name in frame.columns:
            unused_name += "_"
        if self.formula is None:
            return unused_name, _default_terms(frame.loc[:, frame.columns != self.weights])
        if not isinstance(self.formula, str):
            raise FormulaError(f"formula must be text or None, not {self.formula!r}.")
        left, terms = _sides(self.formula)
        response = left.strip("`")
        if left and left not in (_quote(response), f"`{response}`"):
            raise FormulaError(
                f"The response must be a plain name, not {left!r}, because scikit-learn scores "
                "predictions against y itself. Use TransformedTargetRegressor to transform it."
            )
        return response or unused_name, terms


@dataclass(repr=False, eq=False, kw_only=True)
class BBERegressor(RegressorMixin, _Estimator):
    """Bayesian spline regression for pipelines, grid searches and ``cross_val_score``.

    Parameters
    ----------
    formula : str, optional
        Such as ``"te(lon, lat) + s(elevation)"``, with or without a name for the response before
        a ``~``. The columns of an array are ``x0``, ``x1``, and so on. By default the model is
        additive: a smooth of each number or date with at least ten distinct values, given ten
        rows for every column, and a linear term for each other column. Numeric columns that are
        constant, or linear combinations of earlier ones, are left out.
    family, sigma, prior
        As in `BBEModel.from_formula`.
    weights : str, optional
        The column of ``X`` that holds precision weights. There is no ``sample_weight``, because
        scikit-learn reads that as a count of repeated rows.
    missing : {"raise", "drop"}
        Whether incomplete rows are refused, or are dropped in fitting and predicted as NaN.
    chains, draws, sampler, n_jobs
        As in `BBEModel.fit`.
    random_state : int, RandomState or None

    Attributes
    ----------
    results_ : BBEResults
        The fit, with its summary, intervals and plots.
    formula_ : str
        The formula that was fitted.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if ``X`` had names.
    """

    family: Any = "gaussian"
    sigma: str | None = None

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior, given a frame or array ``X`` and one response for each row."""
        y = validate_data(self, y=y, y_numeric=True).astype(float)
        return self._fit(X, y, family=self.family, sigma=self.sigma)

    def predict(self, X: Any) -> np.ndarray:
        """Return the posterior mean for each row of ``X``."""
        return self._posterior_mean(X)


class BBEClassifier(ClassifierMixin, _Estimator):
    """Bayesian spline logistic regression of two classes.

    It has the parameters and attributes of `BBERegressor`, but ``weights`` say how often each
    row counts. One imagined trial, half of it in each class, is spread over the rows, so that
    classes which can be told apart perfectly are fitted too.

    Attributes
    ----------
    classes_ : ndarray
        The two labels. The second is the event of ``results_``.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior, given a frame or array ``X`` and one label for each row."""
        y = validate_data(self, y=y)
        check_classification_targets(y)
        self.classes_, events = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise DataError(
                f"Only binary classification is supported. y has {len(self.classes_):,} classes: "
                "wrap this estimator in OneVsRestClassifier."
            )
        if len(self.classes_) < 2:
            raise DataError("y has one class only, so there is nothing to tell apart.")
        return self._fit(X, events, family=Binomial(prior_trials=1.0))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each row's posterior probability of each of ``classes_``, shape (rows, 2)."""
        probability = self._posterior_mean(X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Any) -> np.ndarray:
        """Return the likelier class of each row, or None for an incomplete one."""
        probability = self._posterior_mean(X)
        labels, gaps = self.classes_[(probability > 0.5).astype(int)], np.isnan(probability)
        return np.where(gaps, np.array(None), labels) if gaps.any() else labels

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _sides(formula: str) -> tuple[str, str]:
    """Split a formula whose left-hand side is optional; a tilde may also be Python's, or text."""
    try:
        left, right = "", split_sides(f"y ~ {formula.strip().removeprefix('~')}")[1]
    except FormulaError:
        if "~" not in formula:
            raise
        left, right = split_sides(formula)
    return reveal(left).strip(), reveal(right).strip()


def _default_terms(frame: pd.DataFrame) -> str:
    redundant = _redundant_columns(frame.select_dtypes(["number", "bool"], exclude="timedelta"))
    distinct = frame.drop(columns=redundant).nunique()
    distinct = distinct[distinct > 1]
    enough_rows = len(frame) >= _MIN_ROWS_PER_COLUMN * len(distinct)
    numbers = frame.select_dtypes("number", exclude="timedelta").columns
    times = frame.select_dtypes(["datetime", "datetimetz", "timedelta"]).columns
    terms = []
    for name, count in distinct.items():
        if "`" in name:
            raise DataError(f"A formula cannot name the column {name!r}. Rename it.")
        curved = name in numbers and enough_rows and count >= _MIN_DISTINCT_VALUES
        terms.append(f"s({_quote(name)})" if curved or name in times else _quote(name))
    return " + ".join(terms) or "1"


def _redundant_columns(numbers: pd.DataFrame) -> list[str]:
    """Name the columns that earlier ones determine, or that would leave no residual freedom."""
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) == 0:
        return []
    directions = np.empty((len(values), 0))
    redundant = []
    for name, column in zip(numbers.columns, (values - values.mean(axis=0)).T, strict=True):
        rest = column - directions @ (directions.T @ column)
        length = np.linalg.norm(rest)
        if length <= 1e-6 * np.linalg.norm(column) or directions.shape[1] >= len(values) - 2:
            redundant.append(name)
        else:
            directions = np.column_stack([directions, rest / length])
    return redundant


def _quote(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
