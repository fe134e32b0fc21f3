import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    n = rng.integers(1, 30, 60)
    dead, sick = rng.binomial(n, 0.4), rng.random(60) < 0.5
    return pd.DataFrame(
        {
            "x": rng.random(60),
            "n": n,
            "dead": dead,
            "alive": n - dead,
            "still alive": n - dead,
            "share": dead / n,
            "sick": sick,
            "state": np.where(sick, "yes", "no"),
        }
    )


def specify(left, frame, family="binomial", right="x", **options):
    formula = f"{left} ~ {right}"
    return bbe.BBEModel.from_formula(formula, frame, family=family, **options).specification


@pytest.mark.parametrize(
    "left",
    [
        "cbind(dead, alive)",
        "cbind(dead, n - dead)",
        "dead + alive",
        "dead + `still alive`",
        "dead + I(n - dead)",
        "share",
    ],
)
def test_counts_out_of_trials_have_many_spellings(frame, left):
    rows = specify(left, frame, weights="n" if left == "share" else None).rows
    np.testing.assert_array_equal(rows.y, frame.share)
    np.testing.assert_array_equal(rows.weights, frame.n)


def test_the_trials_may_be_a_constant(frame):
    rows = specify("cbind(dead, 30 - dead)", frame).rows
    np.testing.assert_array_equal(rows.y, frame.dead / 30)
    assert (rows.weights == 30).all()


def test_shares_may_have_been_rounded_in_storage(frame):
    for share in (frame.share.astype("float32"), frame.share.round(6)):
        model = specify("share", frame.assign(share=share), weights="n")
        likelihood = model.design.family.likelihood(model.rows.y, model.rows.weights)
        np.testing.assert_allclose(likelihood.weights * likelihood.y, frame.dead, rtol=1e-14)


@pytest.mark.parametrize(
    ("left", "event"),
    [
        ("sick", None),
        ("I(1 * sick)", None),
        ("I(state == 'yes')", None),
        ("state", "yes"),
        ("C(1 + sick)", 2),
        ("reversed_", "a"),
    ],
)
def test_single_trials_have_many_spellings(frame, left, event):
    frame["reversed_"] = pd.Categorical(np.where(frame.sick, "a", "b"), ["unused", "b", "a"])
    model = specify(left, frame)
    np.testing.assert_array_equal(model.rows.y, frame.sick)
    assert model.design.event == event


def test_the_event_can_be_chosen(frame):
    np.testing.assert_array_equal(
        specify("C(state, levels=['yes', 'no'])", frame).rows.y, ~frame.sick
    )


def test_two_booleans_can_be_two_trials(frame):
    rows = specify("sick + other", frame.assign(other=frame.x > 0.2)).rows
    np.testing.assert_array_equal(rows.weights, (1 * frame.sick + (frame.x > 0.2)).loc[rows.index])


def test_rows_without_trials_are_left_out_and_counted(frame):
    frame.loc[[3, 7], ["dead", "n"]] = 0
    frame.loc[9, "n"] = np.nan
    model = specify("cbind(dead, n - dead)", frame)
    assert model.data.counts[:3] == (57, 1, 2)
    assert model.rows.index.equals(frame.index.drop([3, 7, 9]))


def test_the_dot_leaves_out_the_trials(frame):
    model = specify("cbind(dead, n - dead)", frame[["dead", "n", "x"]], right=".")
    assert model.design.linear_names == ("Intercept", "x")


def test_new_rows_bring_their_trials_if_they_can(frame):
    new = pd.DataFrame({"x": 0.5, "n": [4, None, 0]})
    weights = specify("cbind(dead, n - dead)", frame).design.encode(new).weights
    np.testing.assert_array_equal(weights, [4, np.nan, 0])
    design = specify("dead + alive", frame).design
    assert design.encode(new).weights is None
    np.testing.assert_array_equal(design.encode(frame).weights, frame.n)


@pytest.mark.parametrize(
    ("left", "family", "weights", "message"),
    [
        ("I(dead - 3)", "poisson", None, "negative in"),
        ("share", "poisson", None, "not a whole number.*offset"),
        ("share", "negative-binomial", None, "not a whole number"),
        ("I(0 * dead)", "poisson", None, "no events"),
        ("dead", "gamma", None, "zero in .*tweedie"),
        ("I(0 * dead + 2)", "gamma", None, "2 in every row"),
        ("state", "poisson", None, "must be numeric"),
        ("dead", "binomial", None, r"outside 0 to 1.*cbind\(dead, trials - dead\)"),
        ("I(1 + sick)", "binomial", None, "outside 0 to 1"),
        ("share", "binomial", None, "whole number of successes.*weights="),
        ("round(share, 2)", "binomial", "n", "whole number of successes.*rounded"),
        ("share", "binomial", "x", "neither 0 nor 1"),
        ("I(x > 2)", "binomial", None, "no events.*one class"),
        ("I(x < 2)", "binomial", None, "only successes.*one class"),
        ("C(0 * n)", "binomial", None, "is 0 in all.*one class"),
        ("C(n % 3)", "binomial", None, "two levels.*has 3"),
        ("cbind(n, dead - n)", "binomial", None, "more successes than trials"),
        ("cbind(-dead, n)", "binomial", None, "negative in"),
        ("cbind(share, n)", "binomial", None, "not a whole number"),
        ("cbind(dead, x)", "binomial", None, "trials that are not a whole number"),
        ("cbind(0 * n, 0 * dead)", "binomial", None, "no trials"),
        ("cbind(dead, alive)", "binomial", "n", "formula gives already"),
        ("cbind(dead)", "binomial", None, "two inputs"),
        ("cbind(dead, alvie)", "binomial", None, "Did you mean 'alive'"),
        ("cbind(dead, alive)", "gaussian", None, 'Add family="binomial"'),
        ("dead + alive", "poisson", None, "one response"),
        ("dead + alive + n", "binomial", None, "one response"),
    ],
)
def test_a_response_outside_its_family_is_refused(frame, left, family, weights, message):
    with pytest.raises(bbe.BBEError, match=message):
        specify(left, frame, family, weights=weights)


def test_rounded_shares_are_fitted_as_the_error_advises(frame):
    frame["p"] = frame.share.round(2)
    rows = specify("cbind(round(p * n), n - round(p * n))", frame).rows
    np.testing.assert_array_equal(rows.y, frame.share)


def test_a_level_for_each_row_needs_rows_that_can_differ(frame):
    frame["row"] = frame.index
    for left, family in (("dead", "poisson"), ("dead + alive", "binomial")):
        assert len(specify(left, frame, family, "re(row)").design.groups[0].levels) == 60
    for left, family in (("sick", "binomial"), ("dead", "negative-binomial")):
        with pytest.raises(bbe.DataError, match="a level for every row"):
            specify(left, frame, family, "re(row)")


@pytest.mark.parametrize(
    ("left", "family"), [("yield", "gaussian"), ("`yield`", "gaussian"), ("yield + in", "binomial")]
)
def test_a_response_may_be_named_like_a_keyword(left, family):
    data = {"x": [1.0, 2, 3, 4], "yield": [1, 3, 2, 5], "in": [2, 2, 1, 1]}
    assert "yield" in bbe.BBEModel.from_formula(f"{left} ~ x", data, family=family).data
