"""What the names in an expression stand for, and what it remembers."""

import time

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe


def column(formula, frame, new=None, **options):
    design = bbe.BBEModel.from_formula(formula, frame, **options).specification.design
    return design.encode(frame if new is None else new).linear[:, 1]


def test_the_callers_functions_and_variables_are_found_and_copied(frame):
    shift = [1.0]

    def cube(values):
        return values**3

    model = bbe.BBEModel.from_formula("y ~ cube(x + shift[0])", frame)
    expected = cube(frame.x + shift[0])
    shift[0] = 9.0
    np.testing.assert_array_equal(model.specification.design.encode(frame).linear[:, 1], expected)
    assert set(model.specification.design.terms.predictors[0].borrowed) == {"cube", "shift"}


@pytest.mark.parametrize("name", ["C", "scale", "np", "s", "I", "log"])
def test_a_column_hides_no_function(frame, name):
    formula = f"y ~ I(np.log({name})) + scale(z) + C(n) + s(log({name}))"
    np.testing.assert_array_equal(column(formula, frame.assign(**{name: frame.x})), np.log(frame.x))


def test_a_variable_hides_neither_a_column_nor_a_function(frame):
    data = frame.assign(time=frame.day)
    found = column("y ~ I(time.dt.day * x) + C(g)", data, context={"x": 0, "C": 1, "time": time})
    np.testing.assert_array_equal(found, frame.day.dt.day * frame.x)


def test_an_array_outside_the_data_is_refused(frame):
    context = {"outside": np.arange(len(frame), dtype=float)}
    for terms in ("outside", "s(outside)", "np.sqrt(outside)", "I(x * outside)"):
        with pytest.raises(bbe.BBEError, match="outside"):
            bbe.BBEModel.from_formula(f"y ~ {terms}", frame, context=context)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x / np.max(x))", lambda d: d.x / d.x.max()),
        ("I((day - day.min()).dt.days)", lambda d: np.arange(len(d))),
        ("np.interp(x, np.quantile(x, [0, 1]), [0, 1])", lambda d: (d.x - d.x.min()) / np.ptp(d.x)),
        ("x.map(lambda v: float(v) ** 2)", lambda d: d.x**2),
        ("np.array([max(v, 1.5) for v in x])", lambda d: d.x.clip(lower=1.5)),
        ("exp10(x)", lambda d: 10**d.x),
        ("I(n ** -1)", lambda d: 1 / d.n),
    ],
)
def test_a_row_gets_its_training_value_again(frame, text, expected):
    found = column(f"y ~ {text}", frame, frame.iloc[[9]])
    np.testing.assert_allclose(found, np.asarray(expected(frame))[[9]])


@pytest.mark.parametrize(
    "text",
    [
        "x.rank()",
        "x.cumsum()",
        "C(pd.cut(x, 3))",
        "s(np.sort(x))",
        "I(x - x[0])",
        "I(x - x.groupby(g).transform('mean'))",
        "demean(x)",
    ],
)
def test_an_expression_that_depends_on_other_rows_is_refused(frame, text):
    context = {"pd": pd, "demean": lambda values: values - values.mean()}
    with pytest.raises(bbe.FormulaError, match="depends on other rows"):
        bbe.BBEModel.from_formula(f"y ~ {text}", frame, context=context)


def test_names_with_dots_and_compatibility_characters_need_no_backticks(frame):
    data = frame.rename(columns={"x": "Sepal.Length", "z": "\u00b5g"})
    design = bbe.BBEModel.from_formula(
        "y ~ Sepal.Length + te(Sepal.Length, \u00b5g)", data
    ).specification.design
    assert design.smooths[0].label == "te(Sepal.Length, \u00b5g)"
    assert design.linear_names == ("Intercept", "Sepal.Length")
