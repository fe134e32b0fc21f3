"""Concurvity and the total edf, against dense algebra and against mgcv."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import bbeformula as bbe
from bbeformula.results.concurvity import TermDraws, sample_rows
from tests.responses import NAMES, simulated

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 400
    frame = pd.DataFrame({"x": rng.random(n), "u": rng.random(n), "site": rng.integers(20, size=n)})
    frame["near"] = frame.x + rng.normal(0, 0.02, n)
    frame["twin"] = 2 * frame.x
    frame["g"] = rng.choice(["a", "b", "c"], n)
    frame["of_site"] = rng.random(20)[frame.site]
    frame["y"] = np.sin(6 * frame.x) + rng.normal(0, 0.3, n)
    frame["grouped"] = frame.y + frame.of_site + rng.normal(0, 0.7, 20)[frame.site]
    return frame


def confusions(results):
    return [text for text in results.warnings if "concurvity" in text]


def edf_error(results, edf):
    """The Monte Carlo standard error of a sum of ``edf`` unit variances."""
    return np.sqrt(2 * edf / len(TermDraws(results.record).kept))


def test_the_edf_is_the_trace_of_the_hat_matrix(frame, quick_fit):
    formula = "grouped ~ s(x, k=8) + s(twin, k=8) + of_site + re(site)"
    results = quick_fit(formula, frame, prior="zellner-siow", draws=500)
    knots = np.r_[[frame.x.min()] * 3, np.linspace(frame.x.min(), frame.x.max(), 6)]
    basis = BSpline.design_matrix(frame.x, np.r_[knots, [frame.x.max()] * 3], 3).toarray()
    curve = np.linalg.svd(basis - basis.mean(axis=0), full_matrices=False)[0][:, :7]
    columns = np.column_stack([np.ones(400), frame.of_site, curve, curve, np.eye(20)[frame.site]])
    gram, traces = columns.T @ columns, []
    for _, draw in results.draws.iloc[::10].iterrows():
        # Under a g-prior, a curve's edf is its 7 directions times their common shrinkage.
        ridges = [7 / draw[f"s({name}).edf"] - 1 for name in ("x", "twin")]
        penalty = np.repeat([0, *ridges, (draw.sigma / draw["re(site).sd"]) ** 2], [2, 7, 7, 20])
        traces.append(np.trace(np.linalg.solve(gram + np.diag(penalty), gram)))
    assert results.edf == pytest.approx(np.mean(traces), abs=4 * edf_error(results, 27))
    assert f"Total edf: {results.edf:.1f}" in " ".join(results.summary().as_text().split())


def test_the_edf_of_terms_that_share_nothing_is_their_sum(curve, linear):
    assert curve.edf == pytest.approx(1 + curve.draws["s(x).edf"].mean())
    assert linear.edf == 5


@pytest.mark.parametrize("name", NAMES)
def test_a_coefficient_is_worth_one_in_the_information_of_every_family(name, quick_fit):
    data, formula = simulated(name)
    weights = None if name == "binomial" else "n"
    formula = formula.replace("s(x, k=8)", "poly(x, 3)").replace("re(site)", "C(site)")
    results = quick_fit(formula, data, family=name, weights=weights, draws=400)
    sample = TermDraws(results.record)
    found = sample.edf(sum(draws for _, draws in sample.by_term()))
    ess = results.diagnostics.ess_bulk.median()
    error = max(edf_error(results, 24), np.sqrt(2 * 24 / ess))
    assert found == pytest.approx(24, abs=4 * error)


def test_a_sample_of_many_rows_keeps_the_freedom_of_small_groups(quick_fit):
    rng = np.random.default_rng(0)
    site = np.r_[np.arange(200), rng.integers(200, 210, size=30_000)]
    data = pd.DataFrame(rng.random((len(site), 2)), columns=["x", "u"]).assign(site=site)
    data["y"] = data.x + rng.normal(size=210)[site] + rng.normal(size=len(site))
    results = quick_fit("y ~ x + poly(u, 20) + re(site)", data, draws=400)
    positions, counts = sample_rows(results.record)
    assert len(positions) <= 2_048
    assert counts.sum() == pytest.approx(len(data), rel=0.01)
    ratios = (results.draws.sigma / results.draws["re(site).sd"]).to_numpy()[:, None] ** 2
    sizes = np.bincount(site)
    expected = 21 + (sizes / (sizes + ratios)).sum(axis=1).mean()
    assert results.edf == pytest.approx(expected, abs=4 * edf_error(results, expected))
    assert results.concurvity[["x", "poly(u, 20)"]].max() < 0.01


def test_a_columns_concurvity_is_its_weighted_r_squared(linear, data):
    scale = np.sqrt(data.w.to_numpy())
    others = np.column_stack([np.log(data.x), pd.get_dummies(data.g)]) * scale[:, None]
    z = (data.z - np.average(data.z, weights=data.w)).to_numpy() * scale
    (left,) = np.linalg.lstsq(others, z)[1]
    assert list(linear.concurvity.index) == ["z", "np.log(x)", "C(g)"]
    assert linear.concurvity["z"] == pytest.approx(1 - left / (z @ z), abs=1e-6)


def test_concurvity_is_near_mgcvs_observed(quick_fit):
    """
    rain <- read.csv("examples/data/rainfall_us.csv")
    concurvity(gam(precip ~ s(lon) + s(lat) + s(elevation), data = rain, method = "REML"))
    """
    rain = pd.read_csv(Path(__file__).parents[2] / "examples" / "data" / "rainfall_us.csv")
    results = quick_fit("precip ~ s(lon, k=10) + s(lat, k=10) + s(elevation, k=10)", rain)
    np.testing.assert_allclose(results.concurvity, [0.6415, 0.3182, 0.6460], atol=0.05)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("y ~ s(x) + s(u) + s(near)", "s(x) and s(near)"),
        ("y ~ s(x) + near", "near and s(x)"),
        ("y ~ x + u + near", "x and near"),
        ("grouped ~ s(x) + C(site) + re(site)", "C(site) and re(site)"),
    ],
)
def test_confused_effects_are_named_in_the_summary(frame, quick_fit, formula, named):
    results = quick_fit(formula, frame)
    (text,) = confusions(results)
    assert f"the effects of {named} apart" in text
    assert text in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ x + s(x)",
        "y ~ g * x + I(x**2)",
        "y ~ s(x, by=g)",
        "y ~ s(x) + s(u, prior='adaptive') + re(site)",
        "grouped ~ s(x) + of_site + re(site)",
        "grouped ~ s(x) + s(of_site) + re(site)",
        "I(100 * x + y / 100) ~ x + near",
    ],
)
def test_healthy_fits_are_quiet(frame, quick_fit, formula):
    results = quick_fit(formula, frame)
    assert results.concurvity.between(0, 1).all()
    assert not confusions(results)


def test_a_loaded_model_measures_the_same(rich, tmp_path):
    rich.save(tmp_path / "fit.bbe")
    loaded = bbe.load(tmp_path / "fit.bbe")
    assert loaded.edf == pytest.approx(rich.edf)
    pd.testing.assert_series_equal(loaded.concurvity, rich.concurvity)


def test_a_file_without_rows_keeps_the_total_edf_and_the_concurvity():
    folder = Path(__file__).parents[1] / "storage"
    whole, bare = (bbe.load(folder / f"version_2{end}.bbe") for end in ("", "_without_rows"))
    assert "Total edf" in bare.summary().as_text()
    assert bare.edf == pytest.approx(whole.edf)
    pd.testing.assert_series_equal(bare.concurvity, whole.concurvity)
