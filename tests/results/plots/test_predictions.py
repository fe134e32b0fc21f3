"""Plots of predictions and of differences show the numbers that the methods give."""

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from bbeformula.results.bands import smooth_limits

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def typical(data):
    return data[["x", "u", "z", "known"]].quantile(0.5, interpolation="lower").to_dict()


def test_each_level_has_its_curve_band_and_rows(rich, data, typical):
    (ax,) = rich.plot_predictions("x", "g", at={"z": 1}, alpha=0.2).axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    assert "z = 1," in ax.get_title()
    bands, dots = ax.collections[::2], ax.collections[1::2]
    for (level, own), line, band, shown in zip(
        data.groupby("g"), ax.lines, bands, dots, strict=True
    ):
        x = line.get_xdata()
        assert (x[0], x[-1]) == (own.x.min(), own.x.max())
        new = typical | {"x": x, "g": level, "z": 1}
        expected = rich.get_prediction(new, exclude="re(site)").summary_frame(0.2)
        np.testing.assert_allclose(line.get_ydata(), expected["mean"])
        top = band.get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx(smooth_limits(expected.to_numpy().T[:4])[1].max())
        at_offset = own.rich - own.known + typical["known"]
        np.testing.assert_allclose(shown.get_offsets(), np.c_[own.x, at_offset])


def test_a_named_group_is_included_with_its_own_traits(data, quick_fit):
    frame = data.assign(arm=np.where(data.site < "s10", "first", "second"))
    results = quick_fit("rich ~ x + arm + re(site)", frame)
    (ax,) = results.plot_predictions("x", at={"site": "s12"}).axes
    new = {"x": ax.lines[0].get_xdata(), "site": "s12", "arm": "second"}
    np.testing.assert_allclose(ax.lines[0].get_ydata(), results.predict(new))
    assert len(ax.collections[1].get_offsets()) == (frame.site == "s12").sum()
    assert ax.get_title() == "site = s12"
    assert len(results.plot_predictions("x", "site", data=False).axes[0].lines) == 15


def test_an_input_that_is_also_a_group_gives_the_curve_alone(data, quick_fit):
    results = quick_fit("y ~ year + re(year)", data.assign(year=data.x.round()))
    (line,) = results.plot_predictions("year").axes[0].lines
    expected = results.params["Intercept"] + results.params["year"] * line.get_xdata()
    np.testing.assert_allclose(line.get_ydata(), expected)


def test_a_factor_has_points_and_a_number_splits_at_quantiles(linear, data, typical):
    (ax,) = linear.plot_predictions("g", "z").axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]
    quantiles = data.z.quantile([0.1, 0.5, 0.9], interpolation="nearest")
    for line, z in zip(ax.lines, quantiles, strict=True):
        new = typical | {"g": ["a", "b", "c"], "z": z}
        np.testing.assert_allclose(line.get_ydata(), linear.predict(new))


def test_two_inputs_give_a_map_for_each_level(linear, typical):
    figure = linear.plot_predictions(["x", "z"], "g", at={"g": ["c", "a"]}, aspect="equal")
    for ax, level in zip(figure.axes, "ca", strict=True):
        assert (ax.get_title(), ax.get_aspect()) == (f"mean of rich\ng = {level}", 1)
        contours = ax.collections[1]
        for height, path in zip(contours.levels, contours.get_paths(), strict=True):
            x, z = path.vertices.T
            found = linear.predict({"x": x, "z": z, "g": [level] * len(x)})
            np.testing.assert_allclose(found, height, atol=1e-3)


def test_dates_and_odd_names_are_drawn(dated, awkward):
    figure = dated.plot_predictions("date", at={"date": ["2021-01-01", "2022-06-01"]})
    assert figure.axes[0].lines[0].get_xdata()[0] == pd.Timestamp("2021-01-01")
    for method in (awkward.plot_predictions, awkward.plot_difference):
        figure = method("$x^$", "<script>")
        figure.draw_without_rendering()
        assert figure.axes[0].get_xlabel() == r"\$x^\$"


def test_a_difference_is_marked_where_its_band_excludes_zero(rich, typical):
    titles = [ax.get_title().splitlines()[0] for ax in rich.plot_difference("x", "g").axes]
    assert titles == ["g: b less a", "g: c less a"]
    curve, _, above, below = rich.plot_difference("x", "g", ("a", "b")).axes[0].lines
    x = curve.get_xdata()
    a, b = (typical | {"x": x, "g": level} for level in "ab")
    expected = rich.difference(a, b, exclude="re(site)", band="simultaneous")
    np.testing.assert_allclose(curve.get_ydata(), expected["mean"])
    np.testing.assert_array_equal(above.get_ydata() == 0, expected.mean_ci_lower > 0)
    np.testing.assert_array_equal(below.get_ydata() == 0, expected.mean_ci_upper < 0)
    truth = 2 * np.sin(x / 3)
    assert (above.get_ydata()[truth > 1] == 0).all()
    assert np.isnan(above.get_ydata()[truth < 0]).all()


def test_without_rows_a_transformed_input_needs_its_values(data, quick_fit, tmp_path):
    quick_fit("y ~ s(np.log(x), k=6) + re(site)", data).save(tmp_path / "fit.bbe", data=False)
    loaded = bbe.load(tmp_path / "fit.bbe")
    with pytest.raises(bbe.DataError, match="data=False"):
        loaded.plot_predictions("x")
    lines = loaded.plot_predictions("x", "site", at={"x": [12, 20]}).axes[0].lines
    expected = loaded.predict({"x": np.linspace(12, 20, 200), "site": "s03"})
    np.testing.assert_allclose(lines[3].get_ydata(), expected)


@pytest.mark.parametrize(
    ("method", "arguments", "options", "message"),
    [
        ("plot_predictions", ["sites"], {}, "no column 'sites'. Did you mean 'site'"),
        ("plot_predictions", ["x", "x"], {}, "named twice"),
        ("plot_predictions", [["x", "u", "z"]], {}, "one or two columns"),
        ("plot_predictions", [["x", "g"]], {}, "Pass by='g'"),
        ("plot_predictions", ["x"], {"at": {"z": [0, 1]}}, "must be one value"),
        ("plot_predictions", ["x"], {"at": {"z": None}}, "empty or missing"),
        ("plot_predictions", ["x"], {"at": {"x": 12}}, "a range between two numbers"),
        ("plot_predictions", ["x"], {"at": ["z"]}, "must be a dict"),
        ("plot_predictions", ["x"], {"at": {"g": "d"}}, "levels that the training data"),
        ("plot_predictions", ["x"], {"aspect": "equal"}, "for a map"),
        ("plot_predictions", ["x"], {"data": pd.DataFrame()}, "True or False"),
        ("plot_difference", ["g", "x"], {}, "x must be a number"),
        ("plot_difference", ["x", "g", "ab"], {}, "two levels of g"),
        ("plot_difference", ["x", "g", ("a", None)], {}, "two levels of g"),
        ("plot_difference", ["x", "g"], {"at": {"g": "a"}}, "needs two levels"),
    ],
)
def test_bad_input_is_named(rich, method, arguments, options, message):
    with pytest.raises(bbe.BBEError, match=message):
        getattr(rich, method)(*arguments, **options)


def test_without_rows_a_level_is_still_drawn_over_its_own_range(data, quick_fit, tmp_path):
    rows = data[(data.g != "a") | (data.x < data.x.median())]
    quick_fit("y ~ s(x, by=g, k=6)", rows).save(tmp_path / "fit.bbe", data=False)
    loaded = bbe.load(tmp_path / "fit.bbe")
    ends = [line.get_xdata()[-1] for line in loaded.plot_predictions("x", "g").axes[0].lines]
    assert ends == [rows.x[rows.g == "a"].max(), rows.x.max(), rows.x.max()]
    assert loaded.plot_difference("x", "g", ["a", "b"]).axes[0].lines[0].get_xdata()[-1] == ends[0]
