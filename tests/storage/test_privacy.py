"""A file holds only what was used, and with data=False no training row."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bbeformula as bbe
from bbeformula.results.effects import all_effects
from tests.storage import kinds

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")


@pytest.fixture
def people():
    """The first 40 rows are to be used; the others are of people named secret."""
    rng = np.random.default_rng(0)
    names = [f"{'known' if i < 40 else 'secret'}{i % 4}" for i in range(60)]
    frame = pd.DataFrame(rng.uniform(1, 2, (60, 3)), columns=["y", "x", "w"])
    return frame.assign(id=pd.Categorical(names, ordered=True))


def holds(path, numbers):
    """Count the numbers that are in a file, as bytes or as text."""
    content = path.read_bytes()
    return sum(x.tobytes() in content or str(x).encode() in content for x in np.asarray(numbers))


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize(
    "terms",
    [
        "x + re(id)",
        "C(id, contr.sum)",
        "s(x, by=id, k=4)",
        "C(id.str.upper())",
        "re(id, by=x)",
        "re(id:I(x > 1.5))",
        "s(x, id, bs='fs')",
        "ar(x, by=id)",
    ],
)
def test_the_levels_of_rows_left_out_are_not_saved(people, path, terms, data):
    people.loc[40:50, "y"] = np.nan
    results = bbe.fit(f"y ~ {terms}", people.iloc[:51], draws=10)
    results.save(path, data=data)
    assert b"secret" not in path.read_bytes()
    new = people if "re(" in terms else people.head(40)
    assert np.allclose(bbe.load(path).predict(new), results.predict(new), rtol=1e-12)


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize("sigma", ["~ id", "~ re(id)"])
def test_nor_are_they_for_sigma(people, path, sigma, data):
    bbe.fit("y ~ x", people.iloc[:40], sigma=sigma, draws=10).save(path, data=data)
    assert b"secret" not in path.read_bytes() and b"known3" in path.read_bytes()


def test_without_rows_only_the_made_up_row_names_a_series(people, path):
    bbe.fit("y ~ ar(x, by=id)", people, draws=10).save(path, data=False)
    assert sum(name.encode() in path.read_bytes() for name in people.id.unique()) == 1


@pytest.mark.parametrize(
    "labels",
    [
        lambda frame: pd.CategoricalIndex(frame.id),
        lambda frame: pd.MultiIndex.from_arrays([frame.id.astype(str), frame.index]),
        lambda frame: pd.MultiIndex.from_arrays([frame.index, frame.id]),
    ],
)
def test_the_labels_of_rows_left_out_are_not_saved(people, path, labels):
    used = people.set_axis(labels(people)).iloc[:40]
    bbe.fit("y ~ x", used, draws=10).save(path)
    assert b"secret" not in path.read_bytes()
    assert bbe.load(path).resid.index.tolist() == used.index.tolist()


def test_the_weights_of_rows_left_out_are_not_saved(people, path):
    people.loc[40:, "x"] = np.nan
    bbe.fit("y ~ x", people, weights=people.w.to_numpy(), draws=10).save(path)
    assert (holds(path, people.w[:40]), holds(path, people.w[40:])) == (40, 0)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - whole.w.mean() - x.mean())",
        "scale(x * whole['w'].iloc[0])",
        "I(x / settings['unit'])",
        "I(x - max(whole.w, key=lambda v: abs(v)) / 2 - x.median())",
        "I(x * id.astype(str).map(settings['doses']))",
    ],
)
def test_only_the_value_that_a_formula_reads_is_saved(people, path, term):
    doses = {f"known{i}": 1.0 + i for i in range(4)}
    context = {"whole": people, "settings": {"unit": 3, "password": "secret", "doses": doses}}
    results = bbe.fit(f"y ~ {term}", people.iloc[:40], context=context, draws=10)
    results.save(path)
    assert b"secret" not in path.read_bytes() and holds(path, people.w) <= 1
    assert bbe.load(path).predict(people[:3]).equals(results.predict(people[:3]))


@pytest.mark.parametrize("name", kinds.KINDS)
def test_a_model_without_rows_predicts_summarises_and_shows_its_effects(name, path):
    results, data = kinds.fit(name), kinds.make_data()
    results.save(path, data=False)
    loaded = bbe.load(path, context=kinds.SUPPLIED)
    assert str(loaded.summary()) == str(results.summary())
    assert_frame_equal(
        *(x.get_prediction(data).summary_frame() for x in (loaded, results)), rtol=1e-9
    )
    np.testing.assert_allclose(*(x.simulate(data[:1], seed=0) for x in (loaded, results)))
    for label in (
        label for part in results.record.predictors.values() for label in all_effects(part)
    ):
        effects = (x.partial_effect(label, points=3) for x in (loaded, results))
        assert_frame_equal(*effects, rtol=1e-9, check_dtype=False, check_categorical=False)
    assert holds(path, data.y) == 0 and b'"r1"' not in path.read_bytes()
    if "knots='quantile'" not in results.model.formula:
        levels = max((curve.code or 0 for curve in results.record.design.smooths), default=0) + 1
        assert max(holds(path, data[name]) for name in "xzw") <= 2 * levels  # each range's ends
    loaded.save(path)
    assert bbe.load(path, context=kinds.SUPPLIED).nobs == results.nobs


def test_quantile_knots_do_not_give_the_input_away(people, path):
    bbe.fit("y ~ s(x, k=5, knots='quantile')", people, draws=10).save(path, data=False)
    assert holds(path, (people.x - people.x.min()) / np.ptp(people.x)) <= 2


@pytest.mark.parametrize("name", ["varying", "three-inputs", "contrasts", "pooled-curves", "sigma"])
def test_a_model_without_rows_plots_what_it_did(name, path):
    results = kinds.fit(name)
    results.save(path, data=False)
    loaded = bbe.load(path)
    assert len(loaded.plot().axes) == len(results.plot().axes)
    assert len(loaded.plot_trace().axes) == len(results.plot_trace().axes)


@pytest.mark.parametrize(
    "ask",
    [
        lambda results: results.resid,
        lambda results: results.fittedvalues,
        lambda results: results.model.data,
        lambda results: results.predict(),
        lambda results: results.simulate(),
        lambda results: results.loo(),
        lambda results: results.cross_validate(k=2),
        lambda results: results.model.fit(),
        lambda results: results.plot(residuals=True),
        lambda results: results.plot_diagnostics(),
        lambda results: bbe.compare({"saved": results}, kinds.make_data()),
    ],
)
def test_what_needs_the_rows_says_so(path, ask):
    kinds.fit("curve").save(path, data=False)
    with pytest.raises(bbe.DataError, match=r"needs the training rows.*data=False"):
        ask(bbe.load(path))


def test_a_model_without_rows_goes_to_arviz_without_them(path):
    kinds.fit("curve").save(path, data=False)
    exported = bbe.load(path).to_arviz()
    assert "sigma" in exported.posterior and not hasattr(exported, "observed_data")


def test_a_formula_that_has_no_value_at_the_means_is_refused_without_rows(path):
    data = pd.DataFrame({"x": [-3.0, -2, -1, 1, 2, 3], "y": [1.0, 3, 2, 5, 4, 7]})
    with pytest.raises(bbe.StorageError, match="means of its columns"):
        bbe.fit("y ~ I(1 / x)", data, draws=10).save(path, data=False)
