"""Beyond its rows, a smooth under the adaptive prior follows secants of uncertain slope."""

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from tests.dense import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = np.linspace(10, 20, 80), rng.permutation(np.linspace(0, 1, 80))
    return pd.DataFrame({"x": x, "z": z, "y": np.sin(x / 2) + z**2 + rng.normal(0, 0.1, 80)})


@pytest.fixture(scope="module")
def curve(data):
    return bbe.fit("y ~ s(x, bounds=(0, 25))", data, draws=500)


def draws_at(results, x, **options):
    return np.asarray(results.predict_draws({"x": x}, **options)).T


@pytest.mark.parametrize("points", [[23, 20, 18, 16], [7, 10, 12, 14], [-5, 10, 12, 14]])
def test_the_slope_is_the_secant_plus_half_its_change_times_a_normal(curve, points):
    beyond, end, near, far = draws_at(curve, points)
    steps = abs(points[0] - points[1]) / 2
    secant = end + steps * (end - near)
    spread = steps * (end - 2 * near + far) / 2
    bent = abs(spread) > 1e-9  # a piecewise linear draw may be straight there
    normal = (beyond - secant)[bent] / spread[bent]
    assert abs(normal.mean()) < LIMIT / np.sqrt(bent.sum())
    assert abs(normal.std() - 1) < LIMIT / np.sqrt(2 * bent.sum())
    assert curve.predict({"x": points[:1]}).item() == pytest.approx(secant.mean())
    np.testing.assert_allclose(draws_at(curve, points[:1])[0], beyond)


def test_derivatives_are_those_of_the_draws(curve):
    slopes = np.diff(draws_at(curve, [3, 4, 22, 23]), axis=0)[::2]
    first, second = (
        curve.partial_effect("s(x)", {"x": [2, 30]}, derivative=order) for order in (1, 2)
    )
    np.testing.assert_allclose(first["mean_se"], slopes.std(axis=1), rtol=1e-3)
    assert (second[["mean", "mean_se"]] == 0).all(axis=None)


def test_constant_extrapolation_starts_at_the_bounds(curve):
    np.testing.assert_allclose(draws_at(curve, [40], extrapolate="constant"), draws_at(curve, [25]))


def test_a_surface_is_continued_along_each_input(data):
    surface = bbe.fit("y ~ te(x, z, k_max=6)", data, draws=100)
    grid = pd.DataFrame([(x, z) for x in (20, 18) for z in (0, 0.2)], columns=["x", "z"])
    expected = np.kron([3, -2], [2, -1]) @ surface.predict(grid)
    assert surface.predict({"x": [24], "z": [-0.2]}).item() == pytest.approx(expected)


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("terms", ["s(x, bounds=(0, 25)) + s(z)", "te(x, z, k_max=6)"])
def test_a_loaded_model_has_the_same_draws_beyond(data, terms, rows, tmp_path):
    weak = data.assign(y=np.random.default_rng(0).normal(size=80))
    results, new = bbe.fit(f"y ~ {terms}", weak, draws=100), {"x": [5, 15, 30], "z": [2, 0.5, 0.5]}
    assert results.draws.filter(regex="zero|linear|flexible").any().all()
    results.save(tmp_path / "fit.bbe", data=rows)
    loaded = bbe.load(tmp_path / "fit.bbe")
    np.testing.assert_allclose(loaded.predict_draws(new), results.predict_draws(new), atol=1e-12)
