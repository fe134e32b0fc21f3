"""Replicates that call for re(), and rows that are copies."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st


def sites(count=30, rows=10, spread=0.4, sigma=0.2):
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(count), rows)
    x, z = rng.random((2, count))[:, site]
    y = np.sin(6 * x) + rng.normal(0, spread, count)[site] + rng.normal(0, sigma, len(site))
    data = pd.DataFrame({"x": x, "z": z, "y": y, "my site": [f"s{i}" for i in site]})
    return data.sample(frac=1, random_state=0)


def advised(said):
    return re.search(r"Add (re\(.*?\)) to the formula", said)[1]


@pytest.mark.parametrize("prior", ["penalty-induced", "adaptive"])
@pytest.mark.parametrize(("columns", "term"), [(["my site"], "re(`my site`)"), ([], "re(x)")])
def test_the_advised_term_brings_the_curve_back(fit, prior, columns, term):
    data = sites()[["x", "y", *columns]]
    results, said = fit("y ~ s(x)", data, prior)
    assert advised(said) == term and "adaptive" not in said

    mended, said = fit(f"y ~ s(x) + {term}", data, prior)
    assert not said
    before, after = (r.partial_effect("s(x)").eval("mean - sin(6 * x)") for r in (results, mended))
    assert after.std() < min(0.4, before.std())


def test_the_points_of_a_surface_are_named_by_an_expression(fit):
    data = sites(60, 5)[["x", "z", "y"]]
    term = advised(fit("y ~ te(x, z, k_max=8)", data)[1])
    assert "Add re(" not in fit(f"y ~ te(x, z, k_max=8) + {term}", data)[1]


@pytest.mark.parametrize("shape", [(40, 300), (4000, 3)])
def test_groups_are_found_among_many_rows(fit, shape):
    assert advised(fit("y ~ s(x, k=8)", sites(*shape))[1]) == "re(`my site`)"


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ s(x, k=4)"])
def test_precise_replicates_of_a_smooth_function_need_no_re(fit, formula):
    assert "re(" not in fit(formula, sites(20, spread=0, sigma=0.002))[1]


def test_odd_columns_outside_the_formula_do_no_harm(fit):
    data = sites().assign(lists=[[1]] * 300, day=pd.array([None] * 300, "Int64"), when=pd.NaT)
    data = pd.concat([data, data.z, data.z.rename(0)], axis=1)
    data.iloc[3, 0] = np.nan
    assert advised(fit("y ~ s(x)", data)[1]) == "re(`my site`)"


@pytest.mark.parametrize(("n", "copied"), [(100, 100), (100, 30), (5000, 5000)])
def test_stacked_frames_are_named_and_the_advised_call_restores_them(fit, n, copied):
    data = sites(n, 1, spread=0)
    stacked = pd.concat([data, data.head(copied)])
    said = fit("y ~ s(x)", stacked)[1]
    assert f"{copied / (n + copied):.0%} of the rows duplicate" in said and "re(" not in said
    restored = eval(re.search(r"data\.drop_duplicates\(.*?\)", said)[0], {"data": stacked})
    assert restored.equals(data) and not fit("y ~ s(x)", restored)[1]


@settings(max_examples=20)
@given(st.integers(5, 50), st.integers(2, 20), st.integers(0, 3), st.floats(-2, 0.5))
def test_ties_of_coarse_data_are_no_copies(fit, count, rows, digits, floor):
    data = sites(count, rows, spread=0)
    data["y"] = data.y.clip(lower=floor).round(digits)
    if data.y.nunique() > 1:
        assert "duplicate" not in fit("y ~ x", data)[1]


def test_a_stacked_frame_of_coarse_data_is_found(fit):
    data = sites(spread=0).round({"y": 1})
    assert "duplicate" in fit("y ~ x", pd.concat([data, data]))[1]


@pytest.mark.parametrize("copies", [1, 2])
def test_other_families_are_checked_for_copies(fit, copies):
    data, rng = sites(spread=0, sigma=0), np.random.default_rng(0)
    data["n"] = rng.integers(5, 9, 300)
    data["dead"] = rng.binomial(data.n, 1 / (1 + np.exp(-3 * data.y)))
    said = fit("cbind(dead, n - dead) ~ x", pd.concat([data] * copies), family="binomial")[1]
    assert ("duplicate" in said) == (copies == 2) and "Add re(" not in said


@pytest.mark.parametrize(
    ("family", "size"),
    [("poisson", 5), ("poisson", 1e4), ("negative-binomial", 20), ("binomial", 20)],
)
def test_groups_are_found_in_counts_and_the_advised_term_mends_them(fit, family, size):
    data, rng = sites(sigma=0, spread=0.6), np.random.default_rng(0)
    mean, formula = size * np.exp(data.y), "y ~ s(x)"
    if family == "binomial":
        data["y"], data["n"] = rng.binomial(size, mean / (mean + size)), size
        formula = "cbind(y, n - y) ~ s(x)"
    else:
        data["y"] = rng.poisson(mean if family == "poisson" else rng.gamma(10, mean / 10))
    assert advised(fit(formula, data, None, family=family)[1]) == "re(`my site`)"
    mended, said = fit(f"{formula} + re(`my site`)", data, None, family=family)
    assert not said and mended.partial_effect("s(x)").eval("mean - sin(6 * x)").std() < 0.4
