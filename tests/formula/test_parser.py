"""How formulas are read: terms, labels, options, and the advice for other spellings."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbeformula as bbe
from bbeformula.formula.quoting import column_name, disguise, reveal


def design(formula, frame, **options):
    return bbe.BBEModel.from_formula(formula, frame, **options).specification.design


def test_labels_keep_inputs_and_by_but_no_other_option(frame):
    found = design("y ~ s( x,k = 8) + te(x,np.log(z), by=w, m=1) + s(z, by=h) + re(g)", frame)
    assert [curve.label for curve in found.smooths] == [
        "s(x)",
        "te(x, np.log(z), by=w)",
        "s(z, by=h)[u]",
        "s(z, by=h)[v]",
    ]
    assert [(curve.by, curve.level) for curve in found.smooths[1:3]] == [("w", None), ("h", "u")]
    assert found.groups[0].label == "re(g)"


@pytest.mark.parametrize(
    ("options", "field", "expected"),
    [
        ("k=6", "k", [6, 6]),
        ("k=(6, None)", "k", [6, None]),
        ("k=c(5, 7)", "k", [5, 7]),
        ("k=np.array([5, 7])", "k", [5, 7]),
        ("k_max=[9, 8]", "k_max", [9, 8]),
        ("bs=('cc', 'ps')", "kind", ["cc", "bs"]),
        ("bs='cr'", "kind", ["cr", "cr"]),
        ("degree=(1, 2)", "degree", [1, 2]),
        ("m=1", "penalty_order", [1, 1]),
        ("bounds=(0, 3)", "upper", [3, 3]),
        ("bounds=((0, 3), (-1, 4))", "lower", [0, -1]),
    ],
)
def test_an_option_takes_one_value_or_one_per_input(frame, options, field, expected):
    (curve,) = design(f"y ~ te(x, z, {options})", frame).smooths
    assert [getattr(margin, field) for margin in curve.smooth.margins] == expected


def test_bounds_and_knots_can_be_left_to_the_data_input_by_input(frame):
    formula = "y ~ te(x, z, bounds=((0, None), None), knots=('equal', 'quantile'), domain='data')"
    smooth = design(formula, frame).smooths[0].smooth
    first, second = smooth.margins
    assert (first.lower, first.upper, second.lower) == (0, frame.x.max(), frame.z.min())
    assert first.quantiles is None and len(second.quantiles) > 2
    assert smooth.domain == "data"


def test_bounds_of_dates_are_dates(frame):
    (curve,) = design("y ~ s(day, bounds=('2019-12-22', '2021-01-01'))", frame).smooths
    assert curve.smooth.margins[0].lower == curve.inputs[0].encode(frame)[0] - 10


def test_a_term_can_name_its_own_prior(frame):
    formula = "y ~ s(x, prior='ridge') + s(z, prior=mine) + s(w) + s(day, prior=PSpline())"
    mine = bbe.PenaltyInduced(nu=7)
    found = design(formula, frame, prior="robust", context={"mine": mine})
    assert [c.prior for c in found.smooths] == [bbe.Ridge(), mine, bbe.Robust(), bbe.PSpline()]


def test_a_dot_leaves_out_columns_that_have_another_role(frame):
    found = design("center(y) ~ . - day - n + s(x) + re(g)", frame, weights="w")
    assert found.linear_names == ("Intercept", "z", "h[T.v]")


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ s(x):z", "s(x, by=z)"),
        ("y ~ s(x, k=5)*g", "s(x, k=5, by=g)"),
        ("y ~ s(x):s(z)", "te(x, z)"),
        ("y ~ re(g):x", "term of its own"),
        ("y ~ np.log(s(x))", "s(np.log(x))"),
        ("y ~ s(s(x))", "term of its own"),
        ("y ~ t2(x, z)", "te(x, z)"),
        ("y ~ I(x^2)", "**"),
        ("y ~ s(x, kmax=5)", "'k_max'"),
        ("y ~ s(x, prior='rige')", "'ridge'"),
        ("y ~ s(x, knots='quantiles')", "'quantile'"),
        ("y ~ s(x, knots=[1, 1.5, 2])", "k= sets"),
        ("y ~ s(x, domain='date')", "'data'"),
        ("y ~ s(x, bs=cc)", "bs must be"),
        ("y ~ s(x, knots=quantile)", "quotes"),
        ("y ~ s(x, k=2)", "whole number"),
        ("y ~ s(x, k=5, k=6)", "twice"),
        ("y ~ te(x, z, k=(4, 5, 6))", "one per input"),
        ("y ~ s(x, bounds=1)", "pair"),
        ("y ~ s(x, bounds=(3, 0))", "lower first"),
        ("y ~ s(x, bounds=(1.5, 3))", "outside bounds"),
        ("y ~ s(day, bounds=(0, 1))", "must be a date"),
        ("y ~ s(x, 10)", "k=10"),
        ("y ~ s('x')", "unquoted"),
        ("y ~ s()", "needs columns"),
        ("y ~ s(x, by='g')", "without quotes"),
        ("y ~ s(x, by=poly(z, 2))", "one column"),
        ("y ~ s(poly(x, 2))", "several columns"),
        ("y ~ s(g)", "by= or in re()"),
        ("y ~ re(g, h)", "one input"),
        ("y ~ re(x)", "every row"),
        ("y ~ x - offset(z)", "subtracted"),
        ("y ~ . - X", "'x'"),
        ("y ~ 2:x", "I(2 * x)"),
        ("y ~ x**0.5", "I()"),
        ("y ~ 0 + s(x)", "intercept"),
        ("y ~ s(x) + z - 1", "intercept"),
        ("y ~ 0", "nothing to fit"),
        ("y ~ s(y)", "response"),
        ("g ~ x", "must be numeric"),
        ("day ~ x", "plain numbers"),
        ("y + z ~ x", "one response"),
        ("s(x)", "one ~"),
        ("y ~ ", "one ~"),
        ("y ~ x ~ z", "one ~"),
        ("y ~ s(x", "brackets"),
        ("y ~ s(x, by=g:h)", "column of the combinations"),
        ("y ~ g.str.strip().str.lower()", "inside I()"),
        ("y ~ x z", "cannot be read"),
        ("y ~ x +", "cannot be read"),
        ("y ~ s(`x)", "backtick"),
        ("y ~ s(lambda)", "backticks"),
        ("y ~ C(g, Treatment('q'))", "contrasts"),
        ("y ~ C(g, levels=['a', 'b'])", "'c'"),
    ],
)
def test_a_formula_that_cannot_be_fitted_gets_advice(frame, formula, advice):
    with pytest.raises(bbe.BBEError, match=re.escape(advice)):
        bbe.BBEModel.from_formula(formula, frame)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.text(st.characters(exclude_characters="`", exclude_categories=["Cs"]), min_size=1))
def test_any_backticked_name_is_disguised_and_comes_back(name):
    identifier = disguise(f"`{name}`")
    assert identifier.isidentifier()
    assert (reveal(identifier), column_name(identifier)) == (f"`{name}`", name)


PIECES = "x z g s(x) s( te(x,z) re(g) C(g) ( ) + + - * : / ** | 0 1 2 . , ` ' { } [ ] by= ~ %in%"


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.lists(st.sampled_from(PIECES.split()), min_size=1, max_size=6))
def test_any_jumble_is_a_model_or_one_of_our_errors(pieces):
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=20) for name in "xyz"} | {"g": ["a", "b"] * 10}
    try:
        model = bbe.BBEModel.from_formula("y ~ " + " ".join(pieces), data)
    except bbe.BBEError as error:
        assert "_quoted_" not in str(error)
    else:
        assert len(model.data) == 20


def test_a_string_may_hold_brackets_tildes_and_backticks(frame):
    data = frame.assign(h=frame.h.map({"u": "(0, 5]", "v": "~`|"}))
    found = design('y ~ C(h, Treatment("(0, 5]")) + x:I(h == "~`|")', data)
    assert found.linear_names[1:] == ("C(h, Treatment('(0, 5]'))[T.~`|]", "x:I(h == '~`|')")


@pytest.mark.parametrize("name", [1, 0, 1.0, "s(x)", ".", "a`b"])
def test_a_column_is_not_taken_for_the_syntax_that_it_looks_like(frame, name):
    data = frame[["y", "x", "z"]].rename(columns={"z": name})
    model = bbe.BBEModel.from_formula("y ~ s(x) + .", data)
    assert model.specification.design.linear_names == ("Intercept", str(name))
    np.testing.assert_array_equal(model.specification.rows.linear[:, 1], frame.z)


def test_a_column_named_like_another_term_is_kept_apart_from_it(frame):
    data = frame.rename(columns={"z": "1", "w": "np.log(x)"})
    assert design("y ~ `1` + x + `x`", data).linear_names == ("Intercept", "1", "x")
    assert design("y ~ x + `1` - `1`", data).linear_names == ("Intercept", "x")
    with pytest.raises(bbe.FormulaError, match="both a column and an expression"):
        design("y ~ `np.log(x)` + np.log(x):g", data)
