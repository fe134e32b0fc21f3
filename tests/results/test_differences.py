"""Differences, against the draws of the two predictions and against a known effect."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbeformula as bbe
from tests.responses import NAMES, inverse_link, simulated

pytestmark = pytest.mark.filterwarnings("error")


def summarised(draws, alpha=0.05):
    limits = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0), *limits])


@pytest.mark.parametrize("name", NAMES)
def test_every_family_answers_when_loaded_without_rows(name, quick_fit, tmp_path):
    frame, formula = simulated(name)
    results = quick_fit(formula, frame, family=name)
    results.save(tmp_path / "fit.bbe", data=False)
    loaded = bbe.load(tmp_path / "fit.bbe")
    a, b = frame.assign(g="b"), frame.assign(g="a")
    groups = results.record.posterior.groups[0].effects[:, frame.site]
    eta = [results.predict_draws(x, which="linear") - groups for x in (a, b)]
    draws = inverse_link(name, eta[0]) - inverse_link(name, eta[1])
    a, b = a.drop(columns="site"), b.drop(columns="site")
    np.testing.assert_allclose(loaded.difference(a, b, exclude="re(site)"), summarised(draws))

    average = loaded.difference(a, b, exclude="re(site)", average=True)
    np.testing.assert_allclose(average, summarised(draws.mean(axis=1, keepdims=True)))
    (effect,) = loaded.difference(a[:1], b[:1], exclude="re(site)", which="linear").itertuples()
    assert abs(effect.mean - 0.7) < 3 * effect.mean_se

    (line,) = loaded.plot_predictions("x", at={"g": "b", "known": 0}).axes[0].lines
    new = {"x": line.get_xdata(), "g": "b", "known": 0}
    np.testing.assert_allclose(line.get_ydata(), results.predict(new, exclude="re(site)"))


@settings(max_examples=15)
@given(st.lists(st.tuples(*[st.integers(0, 299) | st.none()] * 2), max_size=6))
def test_rows_pair_by_position_and_incomplete_pairs_give_nan(rich, data, pairs):
    a, b = (
        data.iloc[[pair[side] or 0 for pair in pairs]].assign(
            z=[np.nan if pair[side] is None else 1.0 for pair in pairs]
        )
        for side in (0, 1)
    )
    found = rich.difference(a, b, alpha=0.2)
    assert found.index.equals(a.index)
    expected = summarised(rich.predict_draws(a) - rich.predict_draws(b), 0.2)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_one_row_stands_against_many(curve, data):
    many, one = data.head(4), {"x": 20}
    draws = curve.predict_draws(many) - curve.predict_draws(one)
    for found, sign in ((curve.difference(many, one), 1), (curve.difference(one, many), -1)):
        assert found.index.equals(many.index)
        assert list(found) == list(curve.partial_effect("s(x)", many))
        np.testing.assert_allclose(found, summarised(sign * draws))


def test_a_simultaneous_band_holds_whole_draws_even_where_both_rows_are_one(curve):
    grid, middle = {"x": np.linspace(12, 28, 33)}, {"x": 20.0}
    draws = curve.predict_draws(grid) - curve.predict_draws(middle)
    band = curve.difference(grid, middle, band="simultaneous", alpha=0.1)
    lower, upper = band.mean_ci_lower.to_numpy(), band.mean_ci_upper.to_numpy()
    assert ((lower <= draws) & (draws <= upper)).all(axis=1).mean() == pytest.approx(0.9, abs=1e-3)
    assert (band.loc[16] == 0).all()


def test_a_new_group_cancels_only_against_itself(rich, data):
    a, b = data.head(2).assign(g="a"), data.head(2).assign(g="b")
    without = rich.difference(a, b, exclude="re(site)")
    # The first new group of a is the second of b.
    found = rich.difference(a.assign(site=["p", "q"]), b.assign(site=["q", "q"]))
    np.testing.assert_allclose(found.iloc[1], without.iloc[1])
    added = 2 * (rich.draws["re(site).sd"] ** 2).mean()
    expected = np.sqrt(without.mean_se.iloc[0] ** 2 + added)
    assert found.mean_se.iloc[0] == pytest.approx(expected, rel=4 / np.sqrt(2 * len(rich.draws)))


def test_an_average_says_which_pairs_it_leaves_out(curve):
    with pytest.warns(bbe.BBEWarning, match="leaves out 1 of 3 pairs"):
        found = curve.difference({"x": [12, 99, 14]}, {"x": 20}, average=True, extrapolate="nan")
    expected = curve.difference({"x": [12, 14]}, {"x": 20}, average=True)
    pd.testing.assert_frame_equal(found, expected)


def test_extrapolation_on_both_sides_gives_one_warning(curve):
    with pytest.warns(bbe.ExtrapolationWarning) as caught:
        curve.difference({"x": 0}, {"x": 99})
    assert len(caught) == 1


def test_dates_may_be_text_on_one_side(dated):
    day, other = pd.Timestamp("2021-03-01"), {"date": pd.Timestamp("2022-01-01 12:00")}
    found = dated.difference({"date": "2021-03-01"}, other)
    pd.testing.assert_frame_equal(found, dated.difference({"date": day}, other))


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        ({"x": [12, 13]}, {}, "a has 3 rows and b has 2"),
        ({"X": 12}, {}, "In b: .*'x'"),
        (None, {}, "In b: The data must have named columns"),
        ({"x": np.nan}, {"average": True}, "nothing to average"),
        ({"x": 12}, {"average": "g"}, "average must be True or False"),
        ({"x": 12}, {"band": "joint"}, "band must be"),
        ({"x": 12}, {"which": "response"}, "which must be"),
    ],
)
def test_bad_input_is_named(curve, b, options, message):
    with pytest.raises(bbe.BBEError, match=message):
        curve.difference({"x": [15, 16, 17]}, b, **options)
