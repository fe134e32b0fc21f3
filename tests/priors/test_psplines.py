"""What the P-spline penalty leaves free, and its pseudo-determinant."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bbeformula as bbe
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.marginal_basis import marginal_basis

PRIORS = ["pspline", "pspline-anisotropic"]


@pytest.fixture(scope="module")
def line():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((300, 2)), columns=["x", "z"])
    return frame.assign(y=10 * frame["x"] + rng.normal(0, 0.01, 300))


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    "term",
    ["s(x)", "s(x, bs='cr')", "s(x, degree=5)", "s(x, bounds=(-1, 2))", "te(x, z, k=6)"],
)
def test_a_slope_changes_nothing_else(line, term, prior):
    def fit(frame):
        return bbe.fit(f"y ~ {term}", frame, prior=prior, chains=2, draws=1_000, seed=0)

    steep, flat = fit(line), fit(line.assign(y=line["y"] - 10 * line["x"]))
    gap = steep.fittedvalues - flat.fittedvalues - 10 * line["x"]
    assert gap.abs().max() < 1e-3  # a tenth of the noise
    edf = [results.draws.filter(like=".edf").mean().item() for results in (steep, flat)]
    assert edf[0] == pytest.approx(edf[1], abs=0.3)


def test_quantile_knots_of_an_even_input_are_the_even_knots(line):
    even = line.assign(x=np.linspace(0, 1, 300), y=line["y"] - 10 * line["x"])
    even["y"] += 10 * even["x"]
    plain, by_quantile = (
        bbe.fit(f"y ~ s(x{option})", even, prior="pspline", seed=0).draws.filter(like=".edf")
        for option in ("", ", knots='quantile'")
    )
    assert by_quantile.mean().item() == pytest.approx(plain.mean().item(), abs=0.1)


@pytest.mark.parametrize(
    "terms", ["x + s(x)", "s(x) + te(x, z, k=5)", "s(x) + s(x, by=C(z > 0.5))"]
)
def test_a_line_that_two_terms_contain_is_warned_of_and_fitted(line, terms):
    with pytest.warns(bbe.BBEWarning, match="hardly the shares"):
        results = bbe.fit(f"y ~ {terms}", line, prior="pspline", seed=0)
    assert (results.fittedvalues - 10 * line["x"]).abs().max() < 0.01
    assert results.bse.max() < 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "terms",
    [
        "z + s(x)",
        "s(x) + s(z)",
        "s(x, by=C(z > 0.5))",
        "x + s(x, m=1)",
        "x + s(x, bs='cc')",
        "x + s(x, prior='penalty-induced')",
    ],
)
def test_terms_that_share_no_free_line_are_quiet(line, terms):
    assert len(bbe.BBEModel.from_formula(f"y ~ {terms}", line, prior="pspline").data) == 300


def test_a_saved_fit_keeps_its_knots(line, tmp_path):
    results = bbe.fit("y ~ s(x)", line, prior="pspline", seed=0)
    results.save(tmp_path / "fit.bbe")
    loaded = bbe.load(tmp_path / "fit.bbe")
    np.testing.assert_array_equal(loaded.predict(line), results.predict(line))
    pd.testing.assert_frame_equal(loaded.model.fit(seed=0).draws, results.draws)


def dense_differences(margin):
    if margin.kind != "cc":
        return np.diff(np.eye(margin.k), margin.penalty_order, axis=0)
    step = np.roll(np.eye(margin.k), 1, axis=1) - np.eye(margin.k)
    return np.linalg.matrix_power(step, margin.penalty_order)


def empty_basis(margins):
    sizes, unit = [margin.k for margin in margins], np.full((1, len(margins)), 0.5)
    return BandedBasis.from_rows(
        Smooth("s", tuple(margins)),
        list(map(marginal_basis, margins, sizes)),
        unit,
        np.ones((1, 1)),
        np.ones((1, 1)),
    )


@given(
    st.lists(
        st.tuples(st.integers(3, 7), st.integers(1, 4), st.sampled_from(["bs", "cc"])),
        min_size=1,
        max_size=3,
    ),
    st.integers(-8, 8),
)
def test_the_pseudo_determinant_is_the_dense_one(options, steps):
    margins = [Margin("x", 0, 1, kind, 1, order, k) for k, order, kind in options]
    penalty = np.zeros((1, 1))
    for at, margin in enumerate(margins):
        own = dense_differences(margin)
        own = own.T @ own * np.exp(-0.25 * steps * (at > 0))
        penalty = np.kron(penalty, np.eye(margin.k)) + np.kron(np.eye(len(penalty)), own)
    eigenvalues = np.linalg.eigvalsh(penalty)
    positive = eigenvalues[eigenvalues > 1e-9]
    shape = (steps,) * (len(margins) - 1)
    found = bbe.AnisotropicPSpline().improper_part(empty_basis(margins), shape)
    assert found == pytest.approx((len(positive), np.log(positive).sum()))


def test_the_largest_basis_has_its_exact_pseudo_determinant():
    k = 10_000
    found = bbe.PSpline().improper_part(empty_basis([Margin("x", 0, 1, k=k)]), ())
    assert found == pytest.approx((k - 2, np.log(k**2 * (k**2 - 1) / 12)))
