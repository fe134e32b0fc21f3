"""The results of a Dask fit speak for all its rows, lazily, or else refuse."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.linear_model import LinearRegression

import bbeformula as bbe
from tests.partitioned.frames import awkward, cut, simulate, unreadable

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

DATA = simulate(3_000).assign(x=lambda d: d.x.mask(d.index % 100 == 0))
USED = DATA.dropna()
FORMULA = "y ~ s(x) + s(z) + scale(u) + g + re(site)"
SHORT = {"chains": 2, "draws": 50}


@pytest.fixture(scope="module")
def results(small_sample):
    return bbe.fit(FORMULA, cut(DATA, 0, 700, 2_000), **SHORT)


def test_the_summary_counts_all_rows_and_names_the_sample(results):
    text = " ".join(results.summary().as_text().split())
    assert results.nobs == 2_970
    assert "No. Observations: 2970" in text and "Dropped, missing: 30" in text
    assert f"Passes over rows: {results.record.data.counts.passes}" in text
    assert f"a sample of {len(results.record.rows):,}" in text


def test_figures_from_the_sample_are_near_those_of_all_rows(results):
    whole = bbe.fit(FORMULA, DATA, **SHORT)
    error = 2 * np.sqrt(whole.rsquared) * (1 - whole.rsquared) / np.sqrt(1_000)
    assert results.rsquared == pytest.approx(whole.rsquared, abs=4 * error)
    # A variance from 100 draws has a relative error of 14%, and the edf adds up about 25 of them.
    assert results.edf == pytest.approx(whole.edf, rel=4 * 0.14 * np.sqrt(2 / 25))


def test_lazy_predictions_equal_those_in_memory(results):
    frame = cut(DATA.iloc[:400].drop(columns=["y", "site"]), 0, 1, 200)
    lazy = results.predict(frame, exclude="re(site)")
    assert isinstance(lazy, dd.Series)
    expected = results.predict(DATA.iloc[:400], exclude="re(site)")
    assert_series_equal(frame.assign(p=lazy).compute().p, expected, check_names=False)
    ours, theirs = (
        results.get_prediction(x, weights="w", exclude="re(site)") for x in (frame, DATA.iloc[:400])
    )
    assert_frame_equal(ours.summary_frame(0.1).compute(), theirs.summary_frame(0.1))
    np.testing.assert_allclose(ours.conf_int(obs=True).compute(), theirs.conf_int(obs=True))
    np.testing.assert_allclose(ours.se_mean.compute(), theirs.se_mean)


def test_predictions_read_nothing_until_asked_but_check_the_columns(results):
    assert results.get_prediction(unreadable(DATA)).summary_frame().npartitions == 1
    with pytest.raises(bbe.DataError, match="no column 'z'"):
        results.predict(unreadable(DATA.drop(columns="z")))
    with pytest.warns(bbe.ExtrapolationWarning):
        results.predict(cut(USED.assign(x=2.0), 10)).compute()


def test_the_rows_used_are_lazy(results):
    fitted = results.predict(USED)
    assert_series_equal(results.fittedvalues.compute(), fitted)
    assert_series_equal(results.predict().compute(), fitted)
    assert_series_equal(results.resid.compute(), USED.y - fitted)
    assert results.model.data.compute().index.equals(USED.index)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.loo(),
        lambda x: x.simulate(),
        lambda x: x.predict_draws(),
        lambda x: x.simulate(unreadable(DATA)),
        lambda x: x.partial_effect("s(x)", unreadable(DATA)),
        lambda x: x.to_arviz(log_likelihood=True),
        lambda x: x.to_arviz(predictive=True),
    ],
)
def test_what_needs_all_rows_in_memory_is_refused(results, call):
    with pytest.raises(bbe.DataError, match=r"memory.*(Pass some|cross_validate)"):
        call(results)


def test_plots_and_arviz(results):
    assert len(results.plot().axes) == 3
    assert len(results.plot_diagnostics().axes) == 4
    assert results.plot_predictions("x", by="g").axes
    assert not hasattr(results.to_arviz(), "observed_data")


def test_a_saved_or_pickled_fit_predicts_but_has_no_rows(results, tmp_path):
    results.save(tmp_path / "fit.bbe")
    for copy in (bbe.load(tmp_path / "fit.bbe"), pickle.loads(pickle.dumps(results))):
        assert copy.summary().as_text() == results.summary().as_text()
        assert_series_equal(copy.predict(cut(DATA, 9)).compute(), results.predict(DATA))
        for call in (copy.predict, copy.cross_validate):
            with pytest.raises(bbe.DataError, match="saved or pickled"):
                call()


def test_a_small_frame_gives_the_draws_of_the_fit_in_memory():
    data = DATA.iloc[:300]
    ours, theirs = (
        bbe.fit("grade ~ s(x)", x, family="ordinal", **SHORT) for x in (cut(data, 99), data)
    )
    assert_frame_equal(ours.draws, theirs.draws)
    assert_frame_equal(ours.predict(cut(data, 0, 9)).compute(), theirs.predict(data))
    assert_frame_equal(
        ours.get_prediction(cut(data, 0, 9)).summary_frame().compute(),
        theirs.get_prediction(data).summary_frame(),
    )


@pytest.mark.parametrize("options", [{"folds": "w"}, {"groups": "site", "k": 3}])
def test_folds_are_those_in_memory(options):
    formula, short = "y ~ x + I(x**2) + g + u", {"chains": 2, "draws": 500}
    ours, theirs = (
        bbe.BBEModel.from_formula(formula, x).cross_validate(**options, **short)
        for x in (cut(DATA, 0, 1_000), DATA)
    )
    assert ours.scores["rows"].equals(theirs.scores["rows"])
    # A prediction's posterior sd is at most 0.08, and 200 draws of it are scored.
    error = 0.08 / np.sqrt(200)
    assert_series_equal(ours.predictions.compute().sort_index(), theirs.predictions, atol=4 * error)
    assert_frame_equal(ours.scores, theirs.scores, atol=error)


def test_compare_scores_the_shared_rows_in_the_same_random_folds():
    data = DATA.assign(g=DATA.g.mask(DATA.index == 7, "rare"))
    with pytest.warns(bbe.BBEWarning, match="^1 held-out row"):
        table = bbe.compare(["y ~ u + g", "y ~ s(x) + u"], cut(data, 1_000), k=2, **SHORT)
    best, other = table.results.values()
    assert list(table.results) == ["y ~ s(x) + u", "y ~ u + g"]
    assert "2,970 rows (30 dropped)" in table.as_text()
    assert best.scores["rows"].equals(other.scores["rows"]) and best.scores["rows"].sum() == 2_969
    assert abs(best.scores["rows"].iloc[0] - 2_970 / 2) < 4 * np.sqrt(2_970 / 4)
    errors = (data.y - best.predictions.compute()).drop(7).dropna()
    assert (errors**2).sum() == pytest.approx(best.scores.eval("rmse ** 2 * rows").sum())


def test_what_cannot_be_cross_validated(results):
    with pytest.raises(bbe.OptionError, match="names of its columns"):
        results.cross_validate(folds=pd.Series(DATA.w))
    with pytest.raises(bbe.OptionError, match="estimator 'line'"):
        bbe.compare({"curve": FORMULA, "line": LinearRegression()}, unreadable(DATA))
    with pytest.raises(bbe.DataError, match="same response"):
        bbe.compare(["y ~ x", "amount ~ x"], awkward(DATA), k=2)
