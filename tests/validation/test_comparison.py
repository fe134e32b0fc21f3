import csv
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

QUICK = {"chains": 1, "draws": 100}


def compare(models, data, **options):
    return bbe.compare(models, data, **{"folds": "fold", **QUICK, **options})


def least_squares(features, data, **params):
    splitter = PredefinedSplit(data["fold"])
    return cross_val_predict(LinearRegression(), features, data["y"], cv=splitter, params=params)


class Fragile:
    """Predicts zero, but cannot be fitted without one row."""

    def __init__(self, needs):
        self.needs = needs

    def fit(self, X, y):
        if self.needs not in X.index:
            raise RuntimeError("cannot do without it")

    def predict(self, X):
        return np.zeros(len(X))


def test_models_are_ranked_with_paired_differences(data):
    table = compare({"line": "y ~ x + z", "curve": "y ~ s(x) + z", "mean": DummyRegressor()}, data)
    assert table.frame.index.tolist() == list(table.results) == ["curve", "line", "mean"]
    line, curve = (table.results[name].scores["rmse"] for name in ("line", "curve"))
    row = table.frame.loc["line"]
    assert row["rmse"] == pytest.approx(line.mean())
    assert row["rmse_diff"] / row["rmse_diff_se"] == pytest.approx(stats.ttest_rel(line, curve)[0])
    assert table.frame.loc["curve", "rmse_diff"] == 0
    assert table.frame.loc["mean", ["log_density", "coverage"]].isna().all()
    assert (table.frame["seconds"] > 0).all()


def test_formulas_models_and_results_agree_with_cross_validate(data):
    formula = "y ~ s(x)"
    model = bbe.BBEModel.from_formula(formula, data)
    elsewhere = bbe.fit(formula, data.head(50), seed=3, **QUICK)
    table = compare(
        {"text": formula, "model": model, "fit": elsewhere}, data, folds=None, k=3, seed=7
    )
    expected = model.cross_validate(k=3, seed=7, **QUICK)
    for result in table.results.values():
        pd.testing.assert_frame_equal(result.scores, expected.scores)


def test_a_list_of_formulas_may_use_the_callers_functions(data):
    def wave(x):
        return np.sin(6 * x)

    table = bbe.compare(["y ~ z", "y ~ wave(x) + z"], data, k=3, **QUICK)
    assert table.frame.index.tolist() == ["y ~ wave(x) + z", "y ~ z"]


def test_only_rows_that_every_model_can_use_take_part(data):
    data.loc[data.index[:3], "x"] = np.nan
    data.loc[data.index[2:6], "z"] = np.nan
    models = {"x": "y ~ x", "z": "y ~ z", "both": LinearRegression()}
    table, complete = compare(models, data), data.dropna()
    for name, result in compare(models, complete).results.items():
        pd.testing.assert_series_equal(table.results[name].predictions, result.predictions)
    expected = least_squares(complete[["x", "z"]], complete)
    np.testing.assert_allclose(table.results["both"].predictions, expected)
    assert "114 rows (6 dropped)" in str(table)


def test_estimators_get_raw_columns_or_a_coded_matrix(data):
    coder = make_column_transformer((OneHotEncoder(drop="first"), ["g"]), remainder="passthrough")
    models = {
        "raw": make_pipeline(coder, LinearRegression()),
        "coded": (LinearRegression(), "y ~ x + g"),
    }
    expected = least_squares(pd.get_dummies(data[["x", "g"]], drop_first=True), data)
    for result in compare(models, data).results.values():
        np.testing.assert_allclose(result.predictions, expected)
    assert not hasattr(models["coded"][0], "coef_")


def test_an_estimator_that_cannot_read_a_factor_is_told_of_the_pair(data):
    with pytest.warns(bbe.BBEWarning, match=r"in place of \['g'\], write it as a pair"):
        compare({"ours": "y ~ x + g", "theirs": LinearRegression()}, data)


def test_estimators_get_weights_and_offsets(data):
    models = {"ols": (LinearRegression(), "y ~ x + offset(z)"), "near": KNeighborsRegressor()}
    with pytest.warns(bbe.BBEWarning, match="near: .* fitted without weights"):
        table = compare(models, data, weights="w")
    shifted = data.assign(y=data["y"] - data["z"])
    expected = least_squares(data[["x"]], shifted, sample_weight=data["w"]) + data["z"]
    np.testing.assert_allclose(table.results["ols"].predictions, expected)


def test_a_penalised_estimator_does_not_depend_on_the_unit_of_the_weights(data):
    models = {"ridge": (Ridge(alpha=20), "y ~ x + z"), "plain": Ridge(alpha=20)}
    small, large = (compare(models, data, weights=data["w"] * unit).frame for unit in (1e-4, 1e4))
    pd.testing.assert_series_equal(small["rmse"].sort_index(), large["rmse"].sort_index())


def test_bart_enters_as_an_estimator(data):
    stochtree = pytest.importorskip("stochtree")
    bart = stochtree.StochTreeBARTRegressor(num_mcmc=20, general_params={"random_seed": 0})
    table = compare({"line": "y ~ x + z", "bart": bart}, data)
    assert table.frame.index.tolist() == ["bart", "line"]


def test_one_failure_is_reported_and_loses_nothing_else(data):
    models = {"fragile": Fragile(needs=2), "constant": "y ~ 1 + offset(9 * x)"}
    with pytest.warns(bbe.BBEWarning, match="fragile: Failed in fold 2.*cannot do without it"):
        table = compare(models, data)
    assert table.frame["folds"].to_dict() == {"constant": 4, "fragile": 3}
    assert table.frame.index[0] == "constant"
    assert table.frame["rmse"].notna().all()
    assert "RuntimeError" in str(table)


def test_a_model_that_always_fails_comes_last(data):
    class Silent(DummyRegressor):
        def predict(self, X):
            return np.full(len(X), np.nan)

    with pytest.warns(bbe.BBEWarning, match="4 of 4 folds.*finite number"):
        table = compare({"silent": Silent(), "line": "y ~ x"}, data)
    assert table.frame["rmse"].isna().tolist() == [False, True]
    assert len(table.plot().axes[0].get_yticklabels()) == 2


def test_a_row_that_one_model_cannot_predict_is_scored_for_none(data):
    data.loc[data.index[0], "g"] = "rare"
    with pytest.warns(bbe.BBEWarning, match="1 held-out row"):
        table = compare({"with": "y ~ x + g", "without": "y ~ x"}, data)
    for result in table.results.values():
        assert result.scores["rows"].tolist() == [29, 30, 30, 30]


def test_names_stay_text_in_every_export(data):
    names = ["<script>", "a_b & 50%", "$x^$", "=1+1"]
    table = compare(dict.fromkeys(names, "y ~ x"), data)
    assert all(name in str(table) for name in names)
    assert max(map(len, str(table).splitlines())) <= 80
    assert "<script>" not in table._repr_html_()
    assert "&lt;script&gt;" in table.as_html()
    assert r"a\_b \& 50\%" in table.as_latex()
    assert "'=1+1" in [row[0] for row in csv.reader(io.StringIO(table.as_csv())) if row]
    table.plot().canvas.draw()  # As mathematics, "$x^$" could not be drawn.


def test_the_plot_shows_each_models_folds_on_the_given_axes(data):
    table = compare({"mean": "y ~ 1", "line": "y ~ x + z"}, data)
    figure, ax = plt.subplots()
    assert table.plot("mae", ax=ax) is figure
    top = ax.get_yticklabels()[np.argmax(ax.get_yticks())]
    assert top.get_text() == "line"
    box = ax.patches[0].get_path().vertices[:, 0]
    quartiles = table.results["line"].scores["mae"].quantile([0.25, 0.75])
    assert [box.min(), box.max()] == pytest.approx(quartiles.tolist())


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({"a": "w ~ x", "b": "np.log(w) ~ x"}, r"np.log\(w\). Errors and densities on different"),
        ({"a": "y ~ x", "b": "y ~ s(X)"}, "In the model 'b'"),
        ({}, "dict from names"),
        ("y ~ x", "dict from names"),
        ({"a": LinearRegression()}, "No formula says"),
        ({"a": "y ~ x", "b": LinearRegression}, "cannot be compared"),
        ({"a": (LinearRegression(), "y ~ s(x)")}, "only linear terms"),
    ],
)
def test_what_cannot_be_compared_is_refused(data, models, message):
    with pytest.raises(bbe.BBEError, match=message):
        compare(models, data)


def test_what_a_fit_has_warned_of_is_not_repeated_for_its_folds(data):
    formula, frame = "y ~ s(x, k_max=5)", data.assign(y=data.y + 3 * np.sin(12 * data.x))
    with pytest.warns(bbe.PriorWarning, match="cap"):
        results = bbe.fit(formula, frame, prior="penalty-induced", **QUICK)
    with pytest.warns(bbe.PriorWarning, match="cap") as caught:
        table = compare({"fitted": results, "new": results.model}, frame)
        results.cross_validate(folds="fold")
    given = [str(x.message) for x in caught if x.category is bbe.PriorWarning]
    assert [text.split(":")[0] for text in given] == ["new"]
    assert "new: In" in table.as_text() and table.as_csv().count("cap") == 1
