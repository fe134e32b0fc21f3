"""Files of every version open whole, and the schema stands apart from the classes."""

import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bbeformula as bbe
from bbeformula.posterior import Basis
from bbeformula.priors import PRIORS
from bbeformula.results import regression
from bbeformula.storage import save
from bbeformula.storage.document import witness
from bbeformula.storage.terms import PRIOR_KEYWORDS
from tests.families.laws import MODELS
from tests.storage import editing, kinds

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

HERE = Path(__file__).parent
FIGURES = json.loads((HERE / "version_1_kinds" / "figures.json").read_text())


@pytest.mark.parametrize("name", ["version_1", *editing.VERSION_2])
def test_a_pinned_file_predicts_what_it_did(name):
    pinned = pd.read_csv(HERE / f"{name.removesuffix('_without_rows')}.csv", parse_dates=["day"])
    found = bbe.load(HERE / f"{name}.bbe").get_prediction(pinned).summary_frame()
    assert_frame_equal(found, pinned[found.columns], rtol=1e-9)


def new_groups_of_version_1(posterior, rows, term):
    """That release drew the first unseen group from this stream, whatever its label or the seed."""
    sd = posterior.groups[term].sd
    effect = sd * np.random.default_rng([term, 1]).standard_normal(len(sd))
    return np.outer(rows.codes[term] < 0, effect - effect.mean())


@pytest.mark.parametrize("name", MODELS)
def test_a_pinned_file_of_each_family_predicts_what_it_did(name):
    folder = HERE / "families"
    results = bbe.load(folder / f"{name}.bbe")
    assert results.record.design.family.name == name
    found = results.get_prediction(pd.read_csv(folder / "new.csv")).summary_frame()
    np.testing.assert_allclose(found, np.loadtxt(folder / f"{name}.csv", delimiter=","), rtol=1e-9)


@pytest.mark.parametrize("name", FIGURES)
def test_every_kind_of_version_1_file_opens_whole_and_saves_again(name, path, monkeypatch):
    monkeypatch.setattr(regression, "new_group_effects", new_groups_of_version_1)
    old = bbe.load(HERE / "version_1_kinds" / f"{name}.bbe", context=kinds.SUPPLIED)
    old.save(path)
    for results in (old, bbe.load(path, context=kinds.SUPPLIED)):
        found = kinds.figures(results)
        assert found["draws"] == FIGURES[name]["draws"]
        np.testing.assert_allclose(found["numbers"], FIGURES[name]["numbers"], 1e-9, 1e-11)


@pytest.mark.parametrize("name", ["groups-alone", "varying"])
def test_todays_streams_give_an_unseen_group_the_spread_that_the_file_holds(name):
    old, count = bbe.load(HERE / "version_1_kinds" / f"{name}.bbe"), 2000
    new = kinds.make_data().iloc[[3] * count].assign(site=9 + np.arange(count))
    table, variances = old.predict_draws(new), old.draws["re(site).sd"].to_numpy() ** 2
    pinned_mean, draws = FIGURES[name]["numbers"][18], len(variances)
    np.testing.assert_allclose(table.mean(axis=0), pinned_mean, 1e-9, 1e-11)
    expected = variances * (1 - 2 / draws) + variances.mean() / draws  # the effects are centred
    np.testing.assert_allclose(table.var(axis=1), expected, rtol=4 * np.sqrt(2 / count))


@pytest.mark.parametrize("name", ["curve", "varying", "weights-array", "pspline", "borrowed"])
def test_a_loaded_model_is_refitted_like_a_new_one(name, path):
    new = kinds.fit(name, prior="penalty-induced")  # as every version 1 file names it
    new.save(path)
    expected = new.model.fit(chains=1, draws=5).draws
    for file in (path, HERE / "version_1_kinds" / f"{name}.bbe"):
        model = bbe.load(file, context=kinds.SUPPLIED).model
        found = bbe.compare({"new": new.model, "loaded": model}, kinds.make_data(), k=2, draws=5)
        assert found.results["new"].scores.equals(found.results["loaded"].scores)
        if file == path:
            assert_frame_equal(model.fit(chains=1, draws=5).draws, expected)


def test_the_draws_of_one_smooth_may_differ_in_kind_degree_and_knots(path):
    record = bbe.load(HERE / "version_1_kinds" / "curve.bbe").record
    (draws,) = record.posterior.smooths
    changes = [{"degree": 1}, {"kind": "cr"}, {"quantiles": (0, 0.2, 1)}, {"extended_knots": True}]
    bases = tuple(
        Basis((dataclasses.replace(draws.smooth.margins[0], **change),), (5,)) for change in changes
    )
    coefficients = np.random.default_rng(0).normal(size=5 * 20)
    mixed = dataclasses.replace(
        draws, bases=bases, basis_of_draw=np.arange(20) % 4, coefficients=coefficients
    )
    posterior = record.posterior.with_terms(smooths=(mixed,))
    save(dataclasses.replace(record, posterior=posterior), path, True)
    (loaded,) = bbe.load(path).record.posterior.smooths
    x = np.linspace(1, 2, 9)[:, None]
    np.testing.assert_array_equal(loaded.mean(x), mixed.mean(x))


def test_the_schema_has_every_keyword_of_every_prior():
    keywords = {name: {x.name for x in dataclasses.fields(prior)} for name, prior in PRIORS.items()}
    assert {name: set(fields) for name, fields in PRIOR_KEYWORDS.items()} == keywords


def test_the_manual_names_every_field_of_the_format():
    manual = (HERE.parents[1] / "docs" / "format.md").read_text(encoding="utf-8")
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    fields = set()
    for name in editing.VERSION_2:
        document = editing.read(HERE / f"{name}.bbe")[0]
        of_any_name = editing.tables_by_name(document)
        for node, key in editing.places(document):
            is_value = len(node) == 1  # a value's one key is its type
            is_record = isinstance(node, dict) and not is_value and node not in of_any_name
            if is_record and node.get("kind") not in PRIORS:
                fields.add(key)
    assert fields - named == set()


def test_a_made_up_row_of_an_unseen_group_is_witnessed_as_earlier_releases_did(path):
    a, b = np.repeat([["a", "a", "b", "c"], ["u", "v", "w", "w"]], 5, axis=1)
    data = {"a": a, "b": b, "y": np.random.default_rng(0).normal(size=20)}
    bbe.fit("y ~ re(a:b)", data, chains=1, draws=10).save(path, data=False)
    assert witness(bbe.load(path).record)[0, -1] == -1
