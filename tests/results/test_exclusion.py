"""Predictions without some terms, against the terms' own draws and against mgcv."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("error")

TERMS = ["s(x, by=g)", "s(u, by=z)", "re(site)", "offset(known)", "g", "z", "Intercept"]


def part(results, label, new):
    """Return the draws of one term of the rich fit, shape (draws, rows)."""
    draws, posterior = results.draws, results.record.posterior
    if label == "re(site)":
        return posterior.groups[0].effects[:, new.site.str[1:].astype(int)]
    total = np.zeros((len(new), len(draws)))
    if label == "s(x, by=g)":
        for curve, level in zip(posterior.smooths, "abc", strict=False):
            curve.add_draws(total, new[["x"]].to_numpy(), (new.g == level).to_numpy(float))
    if label == "s(u, by=z)":
        posterior.smooths[3].add_draws(total, new[["u"]].to_numpy(), new.z.to_numpy())
    if label == "offset(known)":
        total += new[["known"]].to_numpy()
    columns = {
        "g": {"g[T.b]": new.g == "b", "g[T.c]": new.g == "c"},
        "z": {"z": new.z},
        "Intercept": {"Intercept": np.ones(len(new))},
    }
    for name, values in columns.get(label, {}).items():
        total += np.outer(values, draws[name])
    return total.T


@settings(max_examples=20)
@given(st.lists(st.sampled_from(TERMS), max_size=9))
def test_what_remains_is_the_sum_of_the_other_terms(rich, data, excluded):
    new = data.head(12)
    expected = sum((part(rich, x, new) for x in TERMS if x not in excluded), np.zeros((400, 12)))
    np.testing.assert_allclose(rich.predict_draws(new, exclude=excluded), expected, atol=1e-10)
    on_own_rows = rich.predict(exclude=excluded).head(12)
    np.testing.assert_allclose(on_own_rows, expected.mean(axis=0), atol=1e-10)


def test_one_levels_curve_can_be_left_out(rich, data):
    new = data.head(12)
    expected = rich.predict_draws(new) - part(rich, "s(x, by=g)", new) * (new.g == "b").to_numpy()
    np.testing.assert_allclose(rich.predict_draws(new, exclude="s(x,by = g)[b]"), expected)


@pytest.mark.parametrize(
    ("excluded", "column", "odd"),
    [
        (["re(site)"], "site", ["new", None, "S01"]),
        (["s(u, by=z)"], "u", [99, np.nan, np.inf]),
        ([f"s(x, by=g)[{level}]" for level in "abc"], "x", ["text", None, 0]),
        (["s(x, by=g)", "g"], "g", ["new", None, "a"]),
        (["offset( known )"], "known", [np.nan, 1, 2]),
    ],
)
def test_columns_that_only_excluded_terms_read_are_ignored(rich, data, excluded, column, odd):
    new = data.head(3)
    expected = rich.get_prediction(new, exclude=excluded).summary_frame()
    for changed in (new.drop(columns=column), new.assign(**{column: odd})):
        found = rich.get_prediction(changed, exclude=excluded).summary_frame()
        pd.testing.assert_frame_equal(found, expected)


def test_a_column_that_another_term_reads_is_still_needed(rich, data):
    with pytest.raises(bbe.DataError, match="'g'"):
        rich.predict(data.drop(columns="g"), exclude="s(x, by=g)")


def test_the_remaining_linear_terms_keep_their_coding(data, quick_fit):
    results = quick_fit("y ~ C(g, Sum) * z + np.log(x) + x + poly(u, 2)", data)
    new = data.head(8).assign(x=-1.0)  # which has no logarithm
    expected = results.params["Intercept"] - results.params["x"]
    expected += results.partial_effect("C(g, Sum):z", new)["mean"]
    excluded = ["C(g, Sum)", "z", "np.log(x)", "poly(u, 2)"]
    np.testing.assert_allclose(results.predict(new.drop(columns="u"), exclude=excluded), expected)


def test_a_prediction_without_groups_is_narrower_than_a_new_groups(rich, data):
    new = data.head(3).assign(site="new")
    population = rich.get_prediction(new, exclude="re(site)").se_mean
    spread = (rich.draws["re(site).sd"] ** 2).mean()
    np.testing.assert_allclose(rich.get_prediction(new).se_mean ** 2, population**2 + spread)


def test_simulations_are_drawn_around_what_remains(rich, data):
    new, options = data.head(5), {"exclude": ["re(site)", "s(u, by=z)"]}
    noise = rich.simulate(new, seed=1) - rich.predict_draws(new)
    found = rich.simulate(new, seed=1, **options)
    np.testing.assert_allclose(found, rich.predict_draws(new, **options) + noise)


def test_an_unknown_label_gets_a_suggestion(rich):
    with pytest.raises(bbe.OptionError, match=r"Did you mean 're\(site\)'.*offset\(known\)"):
        rich.predict(exclude="re(sites)")


def test_mgcv_leaves_out_the_same(quick_fit):
    """
    d <- transform(read.csv("examples/data/chicks.csv"), chick = factor(chick), diet = factor(diet))
    m <- gam(weight ~ s(day) + diet + s(chick, bs = "re"), Gamma("log"), d, method = "REML")
    new <- data.frame(day = c(2, 10, 20), diet = c("1", "2", "3"), chick = c("1", "21", "35"))
    predict(m, new, exclude = "s(chick)", se.fit = TRUE)  # and so on, in mgcv 1.8-41
    """
    figures = {
        ("re(chick)",): ([3.7902, 4.6622, 5.4183], [0.0370, 0.0506, 0.0507]),
        ("s(day)",): ([4.5678, 4.9703, 5.0090], [0.0427, 0.0428, 0.0428]),
        ("re(chick)", "s(day)"): ([4.5144, 4.6428, 4.7660], [0.0352, 0.0494, 0.0494]),
    }
    chicks = pd.read_csv(Path(__file__).parents[2] / "examples" / "data" / "chicks.csv")
    results = quick_fit("weight ~ s(day) + C(diet) + re(chick)", chicks, family="gamma", draws=500)
    new = {"day": [2, 10, 20], "diet": [1, 2, 3], "chick": [1, 21, 35]}
    error = 1 / np.sqrt(results.diagnostics.ess_bulk[results.params.index].min())
    for excluded, (mean, se) in figures.items():
        ours = results.get_prediction(new, which="linear", exclude=excluded)
        # Beyond Monte Carlo error, the two smooth differently, and mgcv fixes the variances.
        assert (abs(ours.predicted_mean - mean) / se < 0.3 + 4 * error).all()
        np.testing.assert_allclose(ours.se_mean, se, rtol=0.05 + 4 * error / np.sqrt(2))
