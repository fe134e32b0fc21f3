"""An exposure without its logarithm is named, and a sound offset is left alone."""

import re

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("error", "ignore::bbeformula.ConvergenceWarning")


def counts(low, high, seed=0, rate=3.0):
    rng = np.random.default_rng(seed)
    x, t = rng.random(300), rng.uniform(low, high, 300)
    mean = rate * t / t.mean() * np.exp(np.sin(5 * x))
    return pd.DataFrame({"x": x, "t": t, "y": rng.poisson(mean * rng.gamma(5, 0.2, 300))})


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "gamma"])
@pytest.mark.parametrize("ends", [(1, 30), (1e3, 1e6), (1, 7), (0.01, 0.3), (365, 366)])
def test_an_exposure_is_named_and_the_advice_works(family, ends):
    data = counts(*ends, rate=30).query("y > 0")
    with pytest.raises((bbe.DataError, bbe.BBEWarning), match=r"offset\(t\)") as caught:
        bbe.BBEModel.from_formula("y ~ s(x) + offset(t)", data, family=family)
    advised, kept = re.findall(r"rite (offset\(\S+\))", str(caught.value))
    for term, expected in ((advised, np.log(data.t)), (kept, data.t)):
        model = bbe.BBEModel.from_formula(f"y ~ s(x) + {term}", data, family=family)
        np.testing.assert_allclose(model.specification.rows.offset, expected)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("rate", [0.1, 30])
def test_a_logarithm_under_any_name_is_left_alone(seed, rate):
    data = counts(2, 5000, seed, rate).eval("size = log(t)")
    model = bbe.BBEModel.from_formula("y ~ s(x) + offset(size)", data, family="poisson")
    assert not model.specification.design.notes


def test_the_family_is_not_blamed():
    with pytest.warns(bbe.BBEWarning, match="offset"):
        results = bbe.fit("y ~ x + offset(t)", counts(1, 7), family="poisson", chains=1, draws=20)
    assert not any("overdispersed" in text for text in results.warnings)


def test_known_errors_in_sigma_need_their_logarithm_and_then_admit_an_effect_for_each_row():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.05, 0.6, 200)
    data = {"study": np.arange(200), "se": se, "y": rng.normal(0, np.hypot(0.25, se))}
    with pytest.warns(bbe.BBEWarning, match=re.escape("Write offset(np.log(se))")):
        bbe.BBEModel.from_formula("y ~ re(study)", data, sigma="~ offset(se)")
    results = bbe.fit("y ~ re(study)", data, sigma="~ offset(np.log(se))", chains=1, draws=200)
    sd = results.draws["re(study).sd"]
    assert abs(sd.mean() - 0.25) < 3 * sd.std() < 0.2
