"""How slopes, nested groups, pooled curves and ti() are read, and what is refused."""

import re

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe


def design(terms, frame, **options):
    return bbe.BBEModel.from_formula(f"y ~ {terms}", frame, **options).specification.design


@pytest.mark.parametrize(
    ("terms", "levels"),
    [
        ("re(g:h)", {"re(g:h)": 6}),
        ("re(g) + re(g/h)", {"re(g)": 3, "re(g:h)": 6}),
        ("re(h/g/n)", {"re(h)": 2, "re(h:g)": 6, "re(h:g:n)": 18}),
        ("re(g/h, by=np.log(x))", {"re(g, by=np.log(x))": 3, "re(g:h, by=np.log(x))": 6}),
        ("re(n / 2)", {"re(n / 2)": 3}),
        ("s(day, n, bs='fs', k_max=9)", {"s(day, n)": 3}),
    ],
)
def test_labels_and_levels(frame, terms, levels):
    assert {x.label: len(x.levels) for x in design(terms, frame).groups} == levels


def test_nested_codes_are_not_divided_and_other_arithmetic_warns():
    frame = pd.DataFrame({"site": [1, 1, 2, 2] * 3, "plot": [1, 2, 1, 2] * 3, "y": np.arange(12.0)})
    assert list(design("re(site/plot)", frame).groups[1].levels) == ["1:1", "1:2", "2:1", "2:2"]
    for operator in "*+":
        with pytest.warns(bbe.BBEWarning, match=r"can merge.*re\(site:plot\)"):
            design(f"re(site {operator} plot)", frame)
        assert not design(f"re(I(site {operator} plot))", frame).notes


@pytest.mark.parametrize(
    ("groups", "is_fixed"), [("re(g)", False), ("s(z, g, bs='fs')", False), ("re(g, by=z)", True)]
)
def test_curves_by_level_add_a_fixed_effect_only_if_the_levels_have_no_intercepts(
    frame, groups, is_fixed
):
    assert ("g[T.b]" in design(f"s(x, by=g) + {groups}", frame).linear_names) == is_fixed


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("(1 + x | g)", "re(g) + re(g, by=x)"),
        ("(0 + x*z | g)", "re(g, by=x) + re(g, by=z) + re(g, by=x*z)"),
        ("s(x, g)", 's(x, g, bs="fs")'),
        ("s(g, x, bs='fs')", 's(x, g, bs="fs")'),
        ("s(x, g, bs='sz')", 's(x) + s(x, g, bs="fs")'),
        ("re(g, by=h)", "re(g:h)"),
        ("re(g, x)", "re(g, by=x)"),
        ("ti(x)", "s(x)"),
    ],
)
def test_another_spelling_gets_ours_which_works(frame, theirs, ours):
    with pytest.raises(bbe.BBEError, match=re.escape(ours)):
        design(theirs, frame)
    found = design(ours, frame)
    assert found.groups or found.smooths


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("1 | g", "for slopes, add by="),
        ("re(g/g)", "same factor twice"),
        ("re(g:h) + re(h:g)", "same term twice"),
        ("re(g:day)", "a level for every row"),
        ("re(g, by=x:z)", "product with *"),
        ("re(g, by=0 * x)", "has no slopes"),
        ("re(g, by=day)", "plain numbers"),
        ("s(n, x, bs='fs')", "a level for every row"),
        ("s(x, bs='fs')", "one input, and then a factor"),
        ("s(x, g:h, bs='fs')", "column of the combinations"),
        ("s(x, g, bs='fs', degree=1)", "k, k_max, bounds"),
        ("s(x, g, bs='fs') + s(x, g, bs='fs', k=5)", "same smooth twice"),
        ("ti(x, z) + te(z, x)", "same smooth twice"),
        ("ti(x, z, domain='data')", "use te()"),
        ("ti(x, z, prior='pspline')", 'prior="adaptive"'),
    ],
)
def test_refusals_name_the_cause(frame, terms, message):
    with pytest.raises(bbe.BBEError, match=re.escape(message)):
        design(terms, frame)
