"""A file that is sealed but inconsistent is refused at once, or else is a model that works."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bbeformula as bbe
from bbeformula.storage.values import BUILDERS
from tests.storage import editing

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

HERE = Path(__file__).parent
NAMES = ["version_1", "version_2", "version_2_without_rows"]
NAMES += ["version_2_series", "version_2_sigma_without_rows"]
FILES = {name: editing.read(HERE / f"{name}.bbe") for name in NAMES}
NEW = pd.read_csv(HERE / "version_2.csv", parse_dates=["day"]).iloc[1:]
STRANGERS = [None, True, 0, 1, -1, 2, 0.5, 10**30, float("nan"), "", "x", [], {}, {"array": 0}]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("mutants") / "model.bbe"


def assert_refused_or_working(path):
    try:
        results = bbe.load(path)
    except bbe.StorageError:
        return
    assert np.isfinite(results.get_prediction(NEW).summary_frame()).all(axis=None)
    assert "Formula" in str(results.summary())
    assert np.isfinite(results.simulate(NEW, seed=0)).all()
    for design in (part.design for part in results.record.predictors.values()):
        for term in (*design.smooths, *design.groups, *design.linear.terms):
            assert np.isfinite(results.partial_effect(term.label, points=3)["mean"]).all()


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32))
@example(seed=45)  # a curve without its edf
@example(seed=47120)  # an index beyond 64 bits
@example(seed=450)  # a linear term that the formula lacks
@example(seed=127425)  # a level of a model without rows
def test_any_edit_of_the_document(scratch, name, seed):
    rng = np.random.default_rng(seed)
    document, arrays = copy.deepcopy(FILES[name])
    # Version 1's long lists of quantiles would otherwise take most of the edits.
    places = [(node, key) for node, key in editing.places(document) if len(node) < 30]
    node, key = places[rng.integers(len(places))]
    edit = rng.choice(["replace", "delete", "borrow", "repeat"])
    if edit == "delete":
        del node[key]
    elif edit == "borrow":
        other, other_key = places[rng.integers(len(places))]
        node[key] = copy.deepcopy(other[other_key])
    elif edit == "repeat" and isinstance(node, list):
        node.append(node[key])
    else:
        node[key] = STRANGERS[rng.integers(len(STRANGERS))]
    editing.write(scratch, document, arrays)
    assert_refused_or_working(scratch)


def arrays_by_role(node, role=()):
    """Map the keys and kinds that lead to an array, whatever its place in lists, to one such."""
    if isinstance(node, list):
        in_place = role[-1] in BUILDERS  # each argument of a builder has a role of its own
        children = [((*role, at) if in_place else role, x) for at, x in enumerate(node)]
    elif isinstance(node, dict):
        if "array" in node:
            return {role: node["array"]}
        children = [((*role, str(node.get("kind")), key), x) for key, x in node.items()]
    else:
        return {}
    return {key: at for own, x in children for key, at in arrays_by_role(x, own).items()}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "edit",
    [
        lambda array: np.concatenate([array, array[:1]]),
        lambda array: array[..., :-1],
        lambda array: array[None],
        lambda array: np.full(array.shape, np.nan),
        lambda array: array.astype(str),
    ],
    ids=["longer", "shorter", "deeper", "undefined", "text"],
)
def test_any_edit_of_an_array(path, name, edit):
    document, arrays = FILES[name]
    for at in arrays_by_role(document).values():
        if arrays[at].ndim:
            editing.write(path, document, [*arrays[:at], edit(arrays[at]), *arrays[at + 1 :]])
            assert_refused_or_working(path)


@pytest.mark.parametrize("names", [NAMES[:1], NAMES[1:]], ids=["version 1", "version 2"])
def test_no_field_is_ignored_and_none_may_be_absent(path, names):
    shapes = {
        tuple(node): (node, document, arrays)
        for document, arrays in (copy.deepcopy(FILES[name]) for name in names)
        for node, _ in editing.places(document)
        if isinstance(node, dict)
    }
    for node, document, arrays in shapes.values():
        of_any_name = editing.tables_by_name(document)
        node["novel"] = {"array": 0}
        editing.write(path, document, arrays)
        with pytest.raises(bbe.StorageError):
            bbe.load(path)
        del node["novel"]
        for key in list(node) if node not in of_any_name else ():
            value = node.pop(key)
            editing.write(path, document, arrays)
            with pytest.raises(bbe.StorageError):
                bbe.load(path)
            node[key] = value


@pytest.mark.parametrize(
    ("field", "old"),
    [
        ("kind", "gaussian"),
        ("kind", "offset"),
        ("kind", "adaptive"),
        ("of", "mean"),
        ("splines", "cr"),
    ],
)
def test_what_a_later_release_may_add_asks_for_an_upgrade(path, field, old):
    document, arrays = copy.deepcopy(FILES["version_2"])
    node = next(node for node, key in editing.places(document) if (key, node[key]) == (field, old))
    node[field] = "novel"
    editing.write(path, document, arrays)
    with pytest.raises(bbe.StorageError, match=rf"'novel' as contents.*\.{field}.*Upgrade"):
        bbe.load(path)


@pytest.mark.parametrize("name", NAMES)
def test_an_array_that_nothing_refers_to_is_refused(path, name):
    document, arrays = FILES[name]
    editing.write(path, document, [*arrays, np.ones(3)])
    with pytest.raises(bbe.StorageError, match="nothing refers to"):
        bbe.load(path)
