import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("error::bbeformula.ExtrapolationWarning")

COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


def effect(results, term, new, **options):
    return results.partial_effect(term, new, **options)["mean"].to_numpy()


def test_the_effects_add_up_to_the_prediction(rich, data):
    total = data.known + data.z * effect(rich, "s(u, by=z)", data[["u"]])
    for term in ("Intercept", "g", "s(x, by=g)", "re(site)"):
        total += effect(rich, term, data)
    np.testing.assert_allclose(total, rich.fittedvalues)


def test_a_smooth_is_centred_and_its_grid_spans_the_data(curve, data):
    assert effect(curve, "s(x)", data).mean() == pytest.approx(0, abs=1e-8)
    grid = curve.partial_effect("s( x )", points=11)
    assert list(grid) == ["x", *COLUMNS]
    np.testing.assert_allclose(grid.x, np.linspace(data.x.min(), data.x.max(), 11))
    np.testing.assert_allclose(grid["mean"] + curve.params["Intercept"], curve.predict(grid))


def test_a_varying_coefficient_is_recovered_whole(rich):
    grid = rich.partial_effect("s(u, by=z)")
    assert (abs(grid["mean"] - 2 - np.cos(3 * grid.u)) < 4 * grid.mean_se).all()


def test_curves_by_a_factor_come_together_or_singly(rich):
    grid = rich.partial_effect("s(x, by=g)", points=5)
    assert grid.g.tolist() == list("aaaaabbbbbccccc")
    np.testing.assert_allclose(rich.partial_effect("s(x, by=g)", grid), grid[COLUMNS])
    single = rich.partial_effect("s(x, by=g)[b]", grid[["x"]].head())
    np.testing.assert_allclose(single, grid.loc[grid.g == "b", COLUMNS])
    with pytest.raises(bbe.DataError, match="Add that column"):
        rich.partial_effect("s(x, by=g)", grid[["x"]])


def test_linear_terms(linear):
    levels = linear.partial_effect("C(g)", band="simultaneous").set_index("g")
    assert levels.loc["a"].tolist() == [0, 0, 0, 0]
    assert levels.loc["c", "mean"] == pytest.approx(linear.params["C(g)[T.c]"])
    slope = linear.params["np.log(x)"]
    for order, exact in enumerate([np.log, lambda x: 1 / x, lambda x: -1 / x**2]):
        grid = linear.partial_effect("np.log(x)", derivative=order)
        np.testing.assert_allclose(grid["mean"], slope * exact(grid.x), rtol=1e-5)


def test_numbers_used_as_a_factor_keep_their_own_values(data, quick_fit):
    results = quick_fit("y ~ C(dose) * z", data.assign(dose=data.g.map({"a": 1, "b": 2, "c": 7})))
    assert results.partial_effect("C(dose)").dose.tolist() == [1, 2, 7]
    slopes = results.partial_effect("C(dose):z", derivative={"z": 1}).groupby("dose")["mean"].mean()
    assert slopes[7] == pytest.approx(results.params["C(dose)[T.7]:z"])
    with pytest.raises(bbe.OptionError, match="no derivative in dose"):
        results.partial_effect("C(dose)", derivative=1)


def test_random_intercepts(rich):
    grid = rich.partial_effect("re(site)")
    assert len(grid) == 15
    known, unseen = rich.partial_effect("re(site)", {"site": ["s03", "new"]}).to_numpy()
    np.testing.assert_allclose(known, grid.set_index("site").loc["s03"])
    assert unseen[0] == pytest.approx(0)
    assert unseen[1] > 2 * known[1]


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_match_finite_differences(curve, order):
    x, step = np.linspace(11, 29, 25), 1e-4
    below, above = (curve.predict_draws({"x": x + shift}) for shift in (-step, step))
    differences = {
        1: (above - below) / (2 * step),
        2: (above + below - 2 * curve.predict_draws({"x": x})) / step**2,
    }[order]
    found = curve.partial_effect("s(x)", {"x": x}, derivative=order)
    np.testing.assert_allclose(found["mean"], differences.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(found["mean_se"], differences.std(axis=0), atol=1e-5)


def test_partial_derivatives_match_finite_differences(surface):
    new = pd.DataFrame({"u": [0.2, 0.5, 0.8], "v": [0.7, 0.3, 0.5]})
    above, below = (surface.predict(new.assign(v=new.v + step)) for step in (1e-5, -1e-5))
    for derivative in ({"v": 1}, (0, 1)):
        found = effect(surface, "te(u,v)", new, derivative=derivative)
        np.testing.assert_allclose(found, (above - below) / 2e-5, atol=1e-6)


def test_dates_stay_dates_and_slopes_are_per_day(dated, data):
    grid = dated.partial_effect("s(date)", derivative=1)
    assert (grid.date.iloc[0], grid.date.iloc[-1]) == (data.date.min(), data.date.max())
    inner, hour = grid.iloc[1:-1], pd.Timedelta(hours=1)
    change = dated.predict({"date": inner.date + hour}) - dated.predict({"date": inner.date - hour})
    np.testing.assert_allclose(inner["mean"], 12 * change, atol=1e-7)


def test_a_smooth_held_constant_has_no_slope(curve):
    slopes = effect(curve, "s(x)", {"x": [20, 40]}, derivative=1, extrapolate="constant")
    assert slopes[0] > 0.2
    assert slopes[1] == 0


def test_a_simultaneous_band_holds_that_share_of_whole_draws(curve):
    band = curve.partial_effect("s(x)", band="simultaneous", alpha=0.1)
    draws = curve.predict_draws(band) - curve.draws[["Intercept"]].to_numpy()
    inside = (band.mean_ci_lower.to_numpy() <= draws) & (draws <= band.mean_ci_upper.to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=1 / len(draws))


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("te(u, w)", {}, r"Did you mean 'te\(u, v\)'"),
        ("te(u, v)", {"derivative": 1}, "must say which"),
        ("te(u, v)", {"derivative": {"w": 1}}, "no input 'w'"),
        ("te(u, v)", {"derivative": (3, 0)}, "from 0 to 2"),
        ("te(u, v)", {"band": "simultanous"}, "Did you mean 'simultaneous'"),
        ("te(u, v)", {"points": 1}, "points"),
        ("te(u, v)", {"points": 100_000}, "limit"),
    ],
)
def test_bad_options_are_refused(surface, term, options, message):
    with pytest.raises(bbe.OptionError, match=message):
        surface.partial_effect(term, **options)


def test_levels_have_no_derivative(rich):
    for term in ("g", "re(site)"):
        with pytest.raises(bbe.OptionError, match="no derivative"):
            rich.partial_effect(term, derivative=1)


@pytest.mark.parametrize("main", ["center(z)", "scale(z)", "I(1 - z / 10)", "poly(z, 1)"])
def test_a_varying_coefficient_is_the_slope_however_its_main_effect_is_written(
    data, quick_fit, main
):
    results = quick_fit(f"rich ~ {main} + x + s(u, by=z, k=5)", data, draws=20)
    new = data.head(5)
    slope = results.predict(new.assign(z=1.0)) - results.predict(new.assign(z=0.0))
    np.testing.assert_allclose(effect(results, "s(u, by=z)", new), slope)


def test_names_are_found_with_or_without_backticks(awkward):
    slope = awkward.partial_effect("`a_b & 50%`", derivative={"`a_b & 50%`": 1}, points=2)
    np.testing.assert_allclose(slope["mean"], awkward.params["a_b & 50%"])
    typed = awkward.partial_effect("s(`$x^$`, by=`<script>`)", points=2)
    assert awkward.partial_effect("s($x^$, by=<script>)", points=2).equals(typed)
