"""Formulas of mgcv and lme4 give the models that ours do, and the summary says what differs."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbeformula as bbe
from bbeformula.storage.document import witness

pytestmark = pytest.mark.filterwarnings("error", "ignore::bbeformula.ConvergenceWarning")


def specify(terms, frame):
    return bbe.BBEModel.from_formula(f"y ~ {terms}", frame).specification


@pytest.mark.parametrize(
    ("theirs", "ours", "remark"),
    [
        ("x + (1|g)", "x + re(g)", None),
        ("(1 | g/h) + (1 | n)", "re(g/h) + re(n)", None),
        ("(1 | g:h) - 1", "0 + re(g:h)", None),
        ("(x || g)", "re(g) + re(g, by=x)", None),
        ("(1 | g) + (0 + x | g)", "re(g) + re(g, by=x)", None),
        ("(0 + x*z || g)", "re(g, by=x) + re(g, by=z) + re(g, by=x*z)", None),
        ("(I(log(x + 1)) - 1 | g)", "re(g, by=I(log(x + 1)))", None),
        ("I((x > 1.5) | (z > 1.5))", "I(np.logical_or(x > 1.5, z > 1.5))", None),
        ('s(n, bs = "re", k = 3)', "re(n)", None),
        ("s(g, x, bs='re') + s(z, g, bs='re')", "re(g, by=x) + re(g, by=z)", None),
        ("s(g, h, bs='re')", "re(g:h)", None),
        ("s(n, x, bs='re')", "re(n, by=x)", None),
        ("n + s(g, n, bs='re')", "n + re(g, by=n)", None),
        ("s(n, bs='re') + s(g, n, bs='re')", "re(n) + re(g:n)", None),
        ("s(g, by=x, bs='re')", "re(g, by=x)", None),
        ("s(g, by=h, bs='re')", "re(g:h)", "share one standard deviation"),
        ("s(x, bs='tp', m=1)", "s(x, m=1)", 'bs="tp" is fitted with B-splines'),
        ("x + s(x, bs='tp', m=c(2, 0))", "x + s(x, m=2)", "differences of order 2"),
        ("s(x, bs='ts', by=h)", "s(x, by=h)", 'bs="ts"'),
        ("s(x, bs='cs')", "s(x, bs='cr')", "natural cubic"),
        ("s(x, z, bs='ds', m=c(1, .5))", "s(x, z, m=1)", "not isotropic"),
        ("te(x, z, bs=c('tp', 'cc'))", "te(x, z, bs=('bs', 'cc'))", 'bs="tp"'),
        ("s(x, g, bs='fs', m=1)", "s(x, g, bs='fs')", "m= is not used"),
        ("s(x, g, bs='fs', xt='cr')", "s(x, g, bs='fs')", "cubic B-splines"),
        ("s(x, g, bs='fs', xt=list(bs='cc'))", "s(x, g, bs='fs', xt='cc')", None),
        ("s(x, k=5)", "s(x, k=5)", "k= fixed the basis of s(x)"),
        ("log(x) + sqrt(z) + exp(w)", "np.log(x) + np.sqrt(z) + np.exp(w)", None),
        ("factor(n) * x", "C(n) * x", None),
        ("as.factor(n)", "C(n)", None),
        ("factor(n, levels=c(8, 6, 4))", "C(n, levels=[8, 6, 4])", None),
    ],
)
def test_a_pasted_formula_is_our_model(frame, theirs, ours, remark):
    found, expected = specify(theirs, frame), specify(ours, frame)
    np.testing.assert_array_equal(witness(found), witness(expected))
    for part in ("smooths", "groups"):
        terms = ([(x.label, x.smooth) for x in getattr(m.design, part)] for m in (found, expected))
        assert next(terms) == next(terms)
    remarks = " ".join(found.design.terms.all_remarks)
    assert remark in remarks if remark else not remarks


@settings(max_examples=20)
@given(st.lists(st.sampled_from(["", " ", "\n  "]), min_size=6, max_size=6))
def test_spacing_does_not_matter(gaps):
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=20), "a (b)": rng.normal(size=20), "g|h": np.arange(20) % 4}
    terms = "({}1{}+{}`a (b)`{}||{}`g|h`{})".format(*gaps)
    labels = [x.label for x in specify(terms, data).design.groups]
    assert labels == ["re(`g|h`)", "re(`g|h`, by=`a (b)`)"]


@pytest.mark.parametrize(
    ("terms", "advice", "label"),
    [
        ("(x | g)", "(x || g)", "re(g, by=x)"),
        ("(0 + x + z | g)", "(0 + x + z || g)", "re(g, by=z)"),
        ("s(g, n, bs='re')", "factor(n)", "re(g:factor(n))"),
        ("s(g, n, bs='re')", "I(n)", "re(g, by=I(n))"),
    ],
)
def test_what_we_lack_or_cannot_tell_gets_advice_that_works(frame, terms, advice, label):
    with pytest.raises(bbe.FormulaError, match=re.escape(advice)):
        specify(terms, frame)
    mended = advice if "|" in terms else terms.replace(" n,", f" {advice},")
    assert specify(mended, frame).design.groups[-1].label == label


@pytest.mark.parametrize(
    "terms", ["(0 | g)", "( | g)", "(1 | )", "s(g, bs='re', m=1)", "s(x, g, bs='fs', xt=list(k=3))"]
)
def test_nonsense_is_refused(frame, terms):
    with pytest.raises(bbe.BBEError):
        specify(terms, frame)


def test_remarks_are_in_the_summary_of_a_loaded_model_and_are_no_warnings(frame, tmp_path):
    formula = 'log(y) ~ s(sqrt(x), bs="tp", k=5) + factor(n) + (1 | g)'
    results = bbe.fit(formula, frame, chains=1, draws=20)
    results.save(tmp_path / "fit.bbe")
    loaded = bbe.load(tmp_path / "fit.bbe")
    notes = " ".join(str(loaded.summary()).partition("Notes:")[2].split())
    assert 'bs="tp" is fitted with' in notes and "k= fixed the basis of s(sqrt(x))" in notes
    assert not any("k= fixed" in text for text in loaded.warnings)
    assert loaded.predict(frame).equals(results.predict(frame))
