import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("error::bbeformula.ExtrapolationWarning")


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def test_a_curve_shows_its_effect_band_and_partial_residuals(curve, data):
    figure, ax = plt.subplots()
    assert curve.plot(ax=ax, residuals=True, band="simultaneous") is figure
    effect = curve.partial_effect("s(x)", band="simultaneous")
    line, rug = ax.lines
    band, residuals = ax.collections
    np.testing.assert_allclose(line.get_xydata(), effect[["x", "mean"]])
    np.testing.assert_allclose(rug.get_xdata(), data.x)
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(effect.mean_ci_upper.max())
    np.testing.assert_allclose(residuals.get_offsets()[:, 1], data.y - curve.params["Intercept"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "s(x)")


def test_every_term_has_a_panel_and_by_curves_share_one(rich, linear):
    axes = rich.plot(residuals=True).axes
    assert [ax.get_ylabel() for ax in axes] == ["s(x, by=g)", "s(u, by=z)", "re(site)"]
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["a", "b", "c"]
    assert {ax.get_xlabel() for ax in linear.plot(residuals=True).axes} == {"z", "x", "g"}


def test_partial_residuals_are_pearsons(data, quick_fit):
    rng = np.random.default_rng(0)
    frame = data.assign(trials=rng.integers(1, 4, len(data)))
    frame["share"] = rng.binomial(frame.trials, 1 / (1 + np.exp(3 - data.y))) / frame.trials
    results = quick_fit("share ~ s(x, k=5)", frame, family="binomial", weights="trials")
    term = results.partial_effect("s(x)", frame)["mean"]
    p = 1 / (1 + np.exp(-results.predict(which="linear")))
    pearson = (frame.share - p) * np.sqrt(frame.trials / (p * (1 - p)))

    def shown(which):
        return results.plot(residuals=True, which=which).axes[0].collections[1].get_offsets()[:, 1]

    np.testing.assert_allclose(shown("linear"), term + pearson)
    np.testing.assert_allclose(shown("mean"), frame.share, atol=1e-9)  # it is the only term


def test_partial_residuals_of_a_mean_are_per_unit_of_exposure(data, quick_fit):
    frame = data.assign(area=1e4 * data.w)
    frame["count"] = np.random.default_rng(0).poisson(data.w * np.exp(data.y))
    results = quick_fit("count ~ s(x, k=5) + offset(np.log(area))", frame, family="poisson")
    shown = results.plot(residuals=True, which="mean").axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(shown[:, 1], frame["count"] / frame.area, atol=1e-12)


def test_dates_are_on_the_axis(dated):
    figure = dated.plot(derivative=1)
    figure.draw_without_rendering()
    assert "2021" in [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert "days" in figure.axes[0].get_ylabel()


def test_a_surface_is_blank_far_from_the_data(data, quick_fit):
    results = quick_fit("height ~ te(u, v, k=5)", data[data.u + data.v < 1])

    def is_painted(point, **options):
        filled = results.plot(**options).axes[0].collections[0]
        return any(path.contains_point(point) for path in filled.get_paths())

    assert is_painted((0.3, 0.3))
    assert not is_painted((0.8, 0.8))
    assert is_painted((0.8, 0.8), too_far=np.inf)


def test_only_a_centred_surface_has_colours_that_diverge_from_zero(surface):
    centred = surface.plot().axes[0].collections[0]
    assert (centred.get_cmap().name, centred.norm(0)) == ("RdBu_r", pytest.approx(0.5))
    assert surface.plot(which="mean").axes[0].collections[0].get_cmap().name == "viridis"


def test_a_map_keeps_its_true_shape_on_request(data, quick_fit):
    frame = data.assign(lon=100 + 20 * data.u, lat=55 + 10 * data.v)
    results = quick_fit("height ~ te(lat, lon, k=4)", frame, draws=20)
    assert results.plot(se=False).axes[0].get_aspect() == "auto"
    assert results.plot(se=False, aspect="equal").axes[0].get_aspect() == 1
    for ax in results.plot(aspect="latlon").axes:
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
        assert ax.get_aspect() == pytest.approx(2, rel=0.01)  # at 60 degrees north
    with pytest.raises(bbe.OptionError, match=r'takes lon for a latitude.*Use "latlon"'):
        results.plot(aspect="lonlat")


def test_three_inputs_are_sliced(data, quick_fit):
    zoned = data.assign(
        date=data.date.dt.tz_localize("Asia/Tokyo"), age=data.date - data.date.min()
    )
    results = quick_fit("height ~ te(age, v, date, k=4)", zoned.assign(age=zoned.age * zoned.u))
    axes = panels(results.plot())
    assert len(axes) == 6
    assert axes[0].get_xlabel() == "age (days)"
    assert pd.Timestamp(axes[1].get_title().split("date = ")[1]).year == 2021


def test_panels_share_a_single_axes_or_take_one_each(surface):
    figure, (left, right) = plt.subplots(1, 2)
    assert surface.plot_diagnostics(ax=left) is figure
    assert len(figure.axes) == 5
    assert not right.has_data()
    figure, axes = plt.subplots(1, 2)
    surface.plot(ax=axes)
    assert all(ax.has_data() for ax in axes)
    with pytest.raises(bbe.OptionError, match="4 panels, but ax has 2"):
        surface.plot_diagnostics(ax=axes)


def test_basis_sizes_are_shown_with_their_probabilities(curve, linear):
    bars = curve.plot_basis_size().axes[0].patches
    shown = {round(bar.get_center()[0]): bar.get_height() for bar in bars}
    assert shown == pytest.approx(curve.draws["s(x).k[x]"].value_counts(normalize=True).to_dict())
    with pytest.raises(bbe.OptionError, match="no smooth"):
        linear.plot_basis_size()


def test_traces_show_each_chain(curve, rich):
    lines = curve.plot_trace("sigma").axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], curve.draws.sigma.unstack())
    assert len(rich.plot_trace().axes) == 12
    with pytest.raises(bbe.OptionError, match="Did you mean 'sigma'"):
        curve.plot_trace("sgima")


@pytest.mark.parametrize("method", ["plot", "plot_diagnostics", "plot_basis_size", "plot_trace"])
def test_names_are_not_typeset_as_mathematics(awkward, method):
    figure = getattr(awkward, method)()
    figure.draw_without_rendering()  # `$x^$` is not valid mathtext, and would raise
    texts = [text.get_text() for text in figure.findobj(matplotlib.text.Text)]
    assert any(r"\$x^\$" in text or text == "=1+1" for text in texts)
    if method == "plot":
        assert "_b" in texts


def test_by_default_derivatives_leave_out_terms_with_levels(rich, linear):
    assert len(panels(rich.plot(derivative=1))) == 2
    assert len(panels(linear.plot(derivative=1))) == 2


def test_a_number_for_a_name_gets_advice(curve):
    with pytest.raises(bbe.OptionError, match="Its terms are"):
        curve.plot(0)
    with pytest.raises(bbe.OptionError, match="no column"):
        curve.plot_trace(0)
