import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bbeformula as bbe
from bbeformula.sklearn import BBEClassifier, BBERegressor

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")


def regressor(formula=None, **options):
    return BBERegressor(formula, **{"chains": 1, "draws": 50, "random_state": 0, **options})


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.random(150), "b": rng.random(150)})
    return X, np.sin(6 * X["a"]) + X["b"] + rng.normal(0, 0.1, 150)


@parametrize_with_checks([BBERegressor(chains=1, draws=20), BBEClassifier(chains=1, draws=20)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("formula", ["s(a) + b", "~ s(a) + b", "`the rain` ~ s(a) + b"])
def test_predictions_are_those_of_the_plain_interface(problem, formula):
    X, y = problem
    X["w"] = np.linspace(1, 3, len(X))
    results = bbe.fit("y ~ s(a) + b", X.assign(y=y), weights="w", chains=1, draws=50, seed=0)
    fitted = regressor(formula, weights="w").fit(X, y)
    np.testing.assert_allclose(fitted.predict(X), results.predict(X), atol=1e-6)
    assert X.columns.tolist() == ["a", "b", "w"]


def test_arrays_and_frames_give_one_fit(problem):
    X, y = problem
    expected = regressor().fit(X, y).predict(X)
    for features in (X.to_numpy(), pd.DataFrame(X.to_numpy()), pl.from_pandas(X)):
        np.testing.assert_allclose(regressor().fit(features, y).predict(features), expected)
    assert regressor().fit(X.to_numpy(), y).formula_ == "y ~ s(x0) + s(x1)"


def test_the_response_is_matched_by_position(problem):
    X, y = problem
    assert regressor().fit(X.set_axis(X.index[::-1]), y).score(X, y) > 0.95


def test_the_default_formula_suits_each_column(problem):
    X, y = problem
    rows = np.arange(len(X))
    X = X.rename(columns={"b": "y"}).assign(
        twice=2 * X["a"],
        one=1.0,
        dose=rows % 3,
        kind=np.where(rows % 2, "u", "v"),
        w=1.0 + rows,
        **{"the day": pd.date_range("2020-01-01", periods=len(X))},
    )
    fitted = regressor(weights="w").fit(X, y)
    assert fitted.formula_ == "y_ ~ s(a) + s(y) + dose + kind + s(`the day`)"
    assert fitted.score(X, y) > 0.95


def test_pipelines_and_grid_search_find_the_curve(problem):
    X, y = problem
    scores = cross_val_score(make_pipeline(StandardScaler(), regressor()), X, y, cv=3)
    assert scores.min() > 0.9
    grid = {"formula": ["a + b", "s(a) + b"], "prior": ["penalty-induced", bbe.ZellnerSiow()]}
    search = GridSearchCV(regressor(), grid, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_["formula"] == "s(a) + b"


def test_missing_values_are_dropped_only_on_request(problem):
    X, y = problem
    X.loc[3, "a"] = np.nan
    with pytest.raises(bbe.DataError, match="missing"):
        regressor().fit(X, y)
    assert regressor(missing="drop").fit(X.to_numpy(), y).results_.nobs == 149


def test_a_transformed_response_is_refused(problem):
    with pytest.raises(bbe.FormulaError, match="TransformedTargetRegressor"):
        regressor("np.exp(y) ~ s(a)").fit(*problem)


@pytest.mark.parametrize("left", ["", "~ ", "y ~ ", "`a~b` ~ "])
@pytest.mark.parametrize("term", ["I(~(b > 0.5))", "`c~d`", "I(g == '~')"])
def test_a_tilde_inside_a_term_does_not_split_the_formula(problem, left, term):
    X, y = problem
    X = X.assign(**{"c~d": X["b"], "g": np.resize(["~", "-"], len(X))})
    fitted = regressor(f"{left}s(a, k=5) + {term}").fit(X, y)
    assert fitted.formula_ == f"{left.strip(' ~') or 'y'} ~ s(a, k=5) + {term}"


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, pl.DataFrame])
def test_predict_treats_missing_values_alike_in_arrays_and_frames(problem, container):
    X, y = problem
    gappy = X.head(3).copy()
    gappy.iloc[1, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        regressor().fit(container(X), y).predict(container(gappy))
    lenient = regressor(missing="drop").fit(container(X), y)
    assert np.isnan(lenient.predict(container(gappy))).tolist() == [False, True, False]


def test_the_classifier_gives_the_probabilities_of_a_binomial_fit(problem):
    X, y = problem
    labels = np.where(y + np.random.default_rng(1).normal(size=len(y)) > 0.5, "wet", "dry")
    fitted = BBEClassifier("a + b", random_state=0).fit(X, labels)
    plain = bbe.fit("y ~ a + b", X.assign(y=labels), family="binomial").get_prediction()
    assert fitted.classes_.tolist() == ["dry", "wet"]
    # The imagined trial moves a probability by a small share of its standard error.
    assert (abs(fitted.predict_proba(X)[:, 1] - plain.predicted_mean) < 0.2 * plain.se_mean).all()


@pytest.mark.parametrize("formula", ["a", "s(a, k=6)"])
def test_the_classifier_fits_separated_classes(problem, formula, tmp_path):
    X, _ = problem
    fitted = BBEClassifier(formula, missing="drop", draws=200, random_state=0).fit(X, X["a"] > 0.5)
    assert fitted.score(X, X["a"] > 0.5) > 0.98
    new = pd.DataFrame({"a": [0.1, np.nan, 0.9], "b": 0})
    assert fitted.predict(new).tolist() == [False, None, True]
    fitted.results_.save(tmp_path / "fit.bbe")
    assert bbe.load(tmp_path / "fit.bbe").record.design.family.prior_trials == 1
