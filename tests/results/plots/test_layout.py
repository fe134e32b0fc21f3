"""Which panels a plot has, where they and their legends lie, and which scales they share."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from bbeformula.results.plots.maps import is_far


@pytest.fixture(scope="module")
def six(data, quick_fit):
    frame = data.assign(g=np.resize(list("abcdef"), len(data)), size=np.exp(data.y))
    return quick_fit("size ~ s(x, by=g, k=6)", frame, family="gamma", chains=1, draws=50)


@pytest.fixture(scope="module")
def mixed(data, quick_fit):
    formula = "y ~ s(x, k=8) + s(z, k=5) + te(u, v, k=4) + ti(x, z, k=4) + s(w, by=known, k=4)"
    return quick_fit(formula, data, sigma="~ s(u, k=4)", chains=1, draws=30)


def by_name(figure):
    return {ax.get_title() or ax.get_ylabel(): ax for ax in figure.axes}


def test_more_than_a_few_curves_get_a_panel_each(six):
    for figure in (six.plot(), six.plot_predictions("x", "g")):
        assert [ax.get_title() for ax in figure.axes] == [f"g = {level}" for level in "abcdef"]
        assert len({ax.get_ylim() for ax in figure.axes}) == 1
    line, rug = six.plot().axes[2].lines
    np.testing.assert_allclose(line.get_ydata(), six.partial_effect("s(x, by=g)[c]")["mean"])
    assert len(rug.get_xdata()) == 50


def test_the_curves_stay_together_on_axes_given_for_their_term(six):
    figure, ax = plt.subplots()
    assert six.plot(ax=ax, rug=False).axes == [ax] == figure.axes
    assert len(ax.lines) == 6
    _, axes = plt.subplots(2, 3, sharey=True)
    six.plot(ax=axes, rug=False)
    assert [len(ax.lines) for ax in axes.flat] == [1] * 6
    lower, upper = axes[0, 0].get_ylim()
    assert six.partial_effect("s(x, by=g)")["mean"].between(lower, upper).all()


def test_no_legend_covers_a_panel_or_its_title(rich):
    figures = rich.plot(), rich.plot_predictions("x", "g"), rich.plot_difference("x", "g")
    for figure in figures:
        figure.draw_without_rendering()
        ax = figure.axes[0]
        legend = ax.get_legend().get_window_extent()
        assert ax.bbox.y1 - 1 <= legend.y0 and legend.y1 <= figure.bbox.y1
        assert not (ax.get_title() and legend.overlaps(ax.title.get_window_extent()))


def test_only_effects_in_one_unit_share_a_scale(mixed):
    shared, free = by_name(mixed.plot()), by_name(mixed.plot(sharey=False))
    assert shared["s(z)"].get_ylim() == shared["s(x)"].get_ylim()
    assert np.ptp(free["s(z)"].get_ylim()) < np.ptp(free["s(x)"].get_ylim()) / 2
    for label in ("s(w, by=known)", "sigma:s(u)"):
        assert shared[label].get_ylim() == free[label].get_ylim()
    first, second = (shared[label].collections[0].levels for label in ("te(u, v)", "ti(x, z)"))
    np.testing.assert_array_equal(first, second)
    slopes = mixed.plot(["s(x)", "s(z)"], derivative=1).axes
    assert slopes[0].get_ylim() != slopes[1].get_ylim()


def test_a_standard_error_stays_beside_its_surface(mixed):
    figure = mixed.plot()
    figure.draw_without_rendering()
    maps = [ax.get_position() for ax in figure.axes if ax.get_title()]
    for surface, error in zip(maps[::2], maps[1::2], strict=True):
        assert surface.y0 == pytest.approx(error.y0) and surface.x1 < error.x0
    assert len(maps) == 4


def test_a_scale_can_be_logarithmic(six, data, quick_fit):
    for figure in (six.plot(which="mean", logy=True), six.plot_predictions("x", "g", logy=True)):
        assert {ax.get_yscale() for ax in figure.axes} == {"log"}
        assert len({ax.get_ylim() for ax in figure.axes}) == 1
    results = quick_fit("np.exp(height) ~ te(u, v, k=4)", data, draws=20)
    levels = results.plot(which="mean", logy=True).axes[0].collections[0].levels
    np.testing.assert_allclose(np.diff(np.log(levels), 2), 0, atol=1e-12)
    for centred in (six, results):
        with pytest.raises(bbe.OptionError, match=r'positive values.*which="mean"'):
            centred.plot(logy=True)
    with pytest.raises(bbe.OptionError, match="sharey must be True or False"):
        six.plot(sharey="row")


def test_whole_numbers_leave_no_stripes_but_a_real_gap_stays_blank():
    sites = pd.MultiIndex.from_product([np.linspace(0, 1, 48), [0, 0.1, 0.2, 0.3, 0.9, 1]])
    points = np.array([[0.5, 0.05], [0.5, 0.25], [0.5, 0.6]])
    assert is_far(points, np.array(list(sites)), None).tolist() == [False, False, True]
    assert is_far(points, np.array(list(sites)), 0.04).all()


def test_a_small_gap_leaves_no_speckle():
    sites = np.random.default_rng(0).random((5_000, 2))
    points = np.indices((51, 51)).reshape(2, -1).T / 50
    for radius, is_blank in ((0.07, False), (0.2, True)):
        outside = sites[np.hypot(*(sites - 0.5).T) > radius]
        far = is_far(points, outside, None)
        assert far[np.hypot(*(points - 0.5).T) < radius - 0.05].all() == far.any() == is_blank


def test_a_null_surface_is_pale(data, quick_fit):
    results = quick_fit("known ~ te(u, v)", data, prior="adaptive", chains=1)
    free, shared = (results.plot(sharey=x).axes[0].collections[0].levels for x in (False, True))
    assert shared[-1] > free[-1]
    assert shared[-1] > 1.9 * results.partial_effect("te(u, v)")["mean_se"].median()


def test_thousands_of_dots_take_no_more_ink_than_hundreds(quick_fit):
    def ink(rows):
        frame = pd.DataFrame(np.random.default_rng(0).random((rows, 3)), columns=["u", "v", "y"])
        results = quick_fit("y ~ te(u, v, k=4)", frame, chains=1, draws=10)
        marks = results.plot(se=False).axes[0].collections[-1]
        return len(marks.get_offsets()) * marks.get_sizes()[0] * marks.get_alpha()

    assert ink(8_000) == pytest.approx(ink(800))


def test_a_handful_of_pooled_curves_get_a_panel_and_a_band_each(data, quick_fit):
    frame = data.assign(g=np.resize(list("abcde"), len(data)))
    results = quick_fit('y ~ s(x, g, bs="fs", k=5)', frame, chains=1, draws=50)
    axes = results.plot().axes
    assert [ax.get_title() for ax in axes] == [f"g = {level}" for level in "abcde"]
    assert all(len(ax.collections) == 1 for ax in axes)
    x, y = axes[3].lines[0].get_data()
    np.testing.assert_allclose(y, results.partial_effect("s(x, g)", {"x": x, "g": "d"})["mean"])
    (together,) = results.plot(ax=plt.subplots()[1]).axes
    assert len(together.get_legend().get_texts()) == 5


@pytest.mark.parametrize("stretch", [0.3, 1, 3])
def test_a_map_in_its_true_shape_fills_its_figure(data, quick_fit, stretch):
    frame = data.assign(v=stretch * data.v)
    figure = quick_fit("height ~ te(u, v, k=4)", frame, chains=1, draws=30).plot(aspect="equal")
    figure.draw_without_rendering()
    assert np.all(figure.get_tightbbox().size > 0.85 * figure.get_size_inches())


def test_a_difference_claims_only_what_its_band_shows(data, quick_fit):
    twins = pd.concat([data.assign(g="a"), data.assign(g="b"), data.assign(g="c", y=data.y + 1)])
    twins["y"] += np.random.default_rng(0).normal(0, 0.01, len(twins))
    results = quick_fit("y ~ s(x, by=g, k=6)", twins, chains=1)
    same, apart = (ax.get_legend().get_texts()[0] for ax in results.plot_difference("x", "g").axes)
    assert same.get_text().endswith("holds zero throughout")
    assert apart.get_text().endswith("excludes zero")


def test_a_binary_response_is_checked_by_its_shares(data, quick_fit):
    frame = data.assign(event=data.y > 0)
    results = quick_fit("event ~ s(x, k=6)", frame, family="binomial", chains=1, draws=50)
    shown = results.plot_diagnostics().axes[3].collections[0].get_offsets()
    fitted = 1 / (1 + np.exp(-results.predict(which="linear")))
    table = pd.DataFrame({"fitted": fitted, "event": frame.event})
    expected = table.sort_values("fitted").groupby(np.arange(300) // 20).mean()
    np.testing.assert_allclose(shown, expected)


def test_an_ordinal_response_is_checked_against_its_mean_level(data, quick_fit):
    frame = data.assign(grade=np.digitize(data.y, [-0.5, 0.5]) + 1)
    results = quick_fit("grade ~ s(x, k=6)", frame, family="ordinal", chains=1, draws=50)
    fitted, observed = results.plot_diagnostics().axes[3].collections[0].get_offsets().T
    assert observed.mean() == pytest.approx(frame.grade.mean())
    assert abs(fitted - observed).max() < 4 * 0.5 / np.sqrt(20)  # a level's sd is at most 0.5 here


def test_the_colours_suit_the_data_and_not_what_lies_beyond_them(data, quick_fit):
    formula = "height ~ te(u, v, k=4, bounds=((0, 3), (0, 1)))"
    frame = data.assign(height=data.height + 5 * data.u)
    results = quick_fit(formula, frame, prior="adaptive", chains=1, draws=30)
    levels = results.plot(too_far=np.inf).axes[0].collections[0].levels
    at_rows = results.partial_effect("te(u, v)", frame)["mean"].abs().max()
    assert results.partial_effect("te(u, v)")["mean"].abs().max() > 1.5 * at_rows > levels.max()
