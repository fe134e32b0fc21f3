"""The linear columns are formulaic's, plus the main effects of ``by``."""

import formulaic
import numpy as np
import pytest

import bbeformula as bbe


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + g",
        "0 + g + h",
        "x:z + g*h + x",
        "(x + z + h)**2",
        "g / x",
        "C(n) + np.log(x) + I(z**2) + {x * z}",
        "C(g, Treatment('c')) + C(h, contr.sum):x",
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, contr.poly)",
        "center(x) + scale(z) + poly(w, 3)",
        "poly(x, 1)",
        "bs(x, df=5):h + cr(z, df=4, constraints='center')",
        "I(x > 1.5) + I(g == 'a')",
        "Q('x')",
    ],
)
def test_names_and_values_are_those_of_formulaic(frame, terms):
    expected = formulaic.model_matrix(terms, frame)
    design = bbe.BBEModel.from_formula(f"y ~ {terms}", frame).specification.design
    if terms != "Q('x')":
        assert design.linear_names == tuple(expected.columns)
    some = [7, 3]
    np.testing.assert_allclose(design.encode(frame.iloc[some]).linear, expected.iloc[some])


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("s(x, by=z)", ["Intercept", "z"]),
        ("z + s(x, by=z) + s(w, by=z)", ["Intercept", "z"]),
        ("center(z) + s(x, by=z)", ["Intercept", "center(z)"]),
        ("0 + s(x, by=z)", ["z"]),
        ("s(x, by=h)", ["Intercept", "h[T.v]"]),
        ("s(x, by=h) + s(z, by=C(h))", ["Intercept", "h[T.v]"]),
        ("C(h) + s(x, by=h)", ["Intercept", "C(h)[T.v]"]),
        ("C(h, Sum) + s(x, by=h)", ["Intercept", "C(h, Sum)[S.u]"]),
        ("z + z:h + s(x, by=h)", ["Intercept", "z", "h[T.v]", "z:h[T.v]"]),
        ("0 + s(x, by=h) + s(z)", ["h[u]", "h[v]"]),
        ("s(x, by=z > 1.5)", ["Intercept", "z > 1.5"]),
    ],
)
def test_the_main_effect_of_by_is_there_exactly_once(frame, terms, names):
    assert (
        list(bbe.BBEModel.from_formula(f"y ~ {terms}", frame).specification.design.linear_names)
        == names
    )


def test_one_term_is_encoded_from_its_own_columns(frame):
    design = bbe.BBEModel.from_formula("y ~ g*w + s(x, by=h) + re(n)", frame).specification.design
    whole = design.encode(frame)
    positions = design.linear_terms["g:w"].positions
    alone = design.encode_term("g:w", frame[["w", "g"]])
    np.testing.assert_array_equal(alone.linear[:, positions], whole.linear[:, positions])
    alone = design.encode_term("s(x, by=h)[v]", frame[["x"]])
    np.testing.assert_array_equal(alone.inputs[1], whole.inputs[1])
    np.testing.assert_array_equal(design.encode_term("re(n)", frame[["n"]]).codes, whole.codes)


def test_collinearity_is_judged_on_all_the_rows_of_a_long_frame():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 40_000))
    rare = np.zeros(len(x))
    rare[[1, 7]] = 1
    data = {"x": x, "y": y, "rare": rare, "total": x + rare}
    assert bbe.BBEModel.from_formula("y ~ x + rare", data).specification.rows.linear.shape == (
        40_000,
        3,
    )
    with pytest.raises(bbe.DataError, match="x, rare, total are collinear"):
        bbe.BBEModel.from_formula("y ~ x + rare + total", data)


def test_a_huge_list_of_levels_is_refused_before_it_is_made():
    with pytest.raises(bbe.FormulaError, match="lists 1,000,000,000 levels"):
        bbe.BBEModel.from_formula("y ~ C(g, levels=range(10**9))", {"y": [1, 2, 4], "g": [0, 1, 1]})
