"""Which prior a smooth gets when none is named."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbeformula as bbe
from bbeformula.fitting import subset
from bbeformula.priors.support import suits_paper
from bbeformula.sklearn import BBERegressor

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

PAPER, ADAPTIVE = "penalty-induced", "adaptive"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((400, 3)), columns=["x", "z", "y"])
    return frame.assign(
        skewed=rng.lognormal(size=400),
        sites=np.repeat(np.linspace(0, 1, 100), 4),
        steps=np.arange(400) % 12,
        gap=(frame.x * 0.7 + 0.65) % 1,
        half=np.where(frame.x < 0.5, "left", "right"),
        g=np.where(np.arange(400) < 350, "many", "few"),
    )


def priors(specification):
    return [curve.prior.name for curve in specification.design.smooths]


def chosen(terms, data, **options):
    return priors(bbe.BBEModel.from_formula(f"y ~ {terms}", data, **options).specification)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("s(x) + s(skewed) + s(sites) + s(gap)", [PAPER, ADAPTIVE, ADAPTIVE, ADAPTIVE]),
        ("te(x, z) + te(z, steps)", [PAPER, ADAPTIVE]),
        ("s(x, bounds=(0, 2))", [ADAPTIVE]),
        ("s(x, by=half) + s(z, by=half)", [ADAPTIVE, ADAPTIVE, PAPER, PAPER]),
        ("s(x, by=g)", [ADAPTIVE, PAPER]),
    ],
)
def test_the_inputs_decide(data, terms, expected):
    assert chosen(terms, data) == chosen(terms, data, prior=None) == expected


def test_each_smooth_needs_fifty_rows(data):
    assert chosen("s(x) + s(z)", data.head(140)) == [PAPER] * 2
    assert chosen("s(x) + s(z) + s(gap)", data.head(140)) == [ADAPTIVE] * 3


def test_a_named_prior_is_obeyed(data):
    terms = "s(skewed) + s(x, prior='adaptive') + s(gap, prior=None)"
    assert chosen(terms, data, prior=PAPER) == [PAPER, ADAPTIVE, PAPER]


def test_the_papers_sampler_implies_its_prior(data):
    model = bbe.BBEModel.from_formula("y ~ s(skewed)", data)
    assert "prior: penalty-induced" in str(
        model.fit(sampler="paper", chains=1, draws=8).summary(detail=True)
    )
    assert "prior: adaptive" in str(model.fit(chains=1, draws=8).summary(detail=True))
    with pytest.raises(bbe.OptionError, match="needs the penalty-induced prior"):
        bbe.fit("y ~ s(skewed)", data, prior="adaptive", sampler="paper")


def test_each_fold_is_judged_anew_also_after_loading(data, tmp_path):
    results = bbe.fit("y ~ s(x)", data, chains=1, draws=8)
    results.save(tmp_path / "fit.bbe")
    for whole in (results.record, bbe.load(tmp_path / "fit.bbe").record):
        assert priors(whole) == priors(subset(whole, np.arange(300))) == [PAPER]
        assert priors(subset(whole, np.flatnonzero(data.x < 0.8))) == [ADAPTIVE]


def test_the_regressor_names_no_prior(data):
    fitted = BBERegressor(chains=1, draws=8).fit(data[["x", "skewed"]], data["y"])
    assert priors(fitted.results_.record) == [PAPER, ADAPTIVE]


@settings(max_examples=60)
@given(
    rows=st.sampled_from([90, 150, 400, 30_000]),
    inputs=st.integers(1, 2),
    power=st.sampled_from([1, 0.6, 0.3]),
    values=st.sampled_from([20, 200, 7_000, 10**9]),
)
def test_the_rule_is_as_stated(rows, inputs, power, values):
    unit = np.round(np.random.default_rng(rows).random((rows, inputs)) ** power * values) / values
    points = len(np.unique(unit, axis=0))
    expected = points >= 100 * inputs and (points >= 0.75 * rows or points >= 5_000)
    for column, tenth in ((x, i) for x in unit.T for i in range(10)):
        inside = column[np.minimum(np.floor(10 * column), 9) == tenth]
        expected &= len(inside) >= rows / 50 / inputs**2 and len(set(inside)) >= 3
    assert suits_paper(unit) == expected
