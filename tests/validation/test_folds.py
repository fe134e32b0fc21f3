import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, TimeSeriesSplit

from bbeformula.errors import OptionError
from bbeformula.validation.folds import RowsInUse, make_folds

FRAME = pd.DataFrame({"fold": list("aabbccab"), "site": [3, 3, 1, 1, 2, 2, 0, 0]}, list("stuvwxyz"))
MASK = np.array([True, True, False, True, True, True, True, True])


def split(k=None, folds=None, groups=None, frame=FRAME, mask=MASK, seed=0):
    rows = RowsInUse(mask, frame.index[mask], frame)
    return make_folds(rows, k, folds, groups, np.random.default_rng(seed))


def held_out(folds):
    return {fold.label: "".join(FRAME.index[MASK][fold.test]) for fold in folds}


@given(st.integers(2, 60), st.integers(0, 40), st.integers(0, 100))
def test_random_folds_partition_the_rows_evenly(k, extra, seed):
    n = k + extra
    folds = split(k, frame=pd.DataFrame(index=range(n)), mask=np.ones(n, dtype=bool), seed=seed)
    assert len(folds) == k
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(n))
    assert np.ptp([len(fold.test) for fold in folds]) <= 1
    assert all(sorted([*fold.train, *fold.test]) == list(range(n)) for fold in folds)


def test_the_seed_decides_the_random_folds():
    assert held_out(split(3, seed=1)) == held_out(split(3, seed=1)) != held_out(split(3, seed=2))


@pytest.mark.parametrize(
    "labels",
    [
        "fold",
        FRAME["fold"],
        FRAME["fold"][::-1],
        FRAME["fold"][MASK],
        FRAME["fold"].where(MASK),
        FRAME["fold"].astype("category"),
        FRAME["fold"].to_numpy(),
        FRAME["fold"][MASK].tolist(),
    ],
)
def test_labels_follow_their_rows_when_one_is_dropped(labels):
    assert held_out(split(folds=labels)) == {"a": "sty", "b": "vz", "c": "wx"}


def test_labels_on_a_duplicate_index_are_read_in_order():
    stacked = FRAME.set_axis([0, 1, 2, 3] * 2)
    assert held_out(split(folds="fold", frame=stacked)) == {"a": "sty", "b": "vz", "c": "wx"}
    with pytest.raises(OptionError, match="labels repeat"):
        split(folds=stacked["fold"][::-1], frame=stacked)


@pytest.mark.parametrize("how", [{"k": 4}, {"folds": GroupKFold(4)}])
def test_groups_stay_together(how):
    assert set(held_out(split(groups="site", **how)).values()) == {"st", "v", "wx", "yz"}


def test_a_splitter_counts_the_callers_rows():
    splitter = PredefinedSplit([0, 0, 1, 1, -1, -1, 2, 2])
    for folds in (splitter, splitter.split(), list(splitter.split())):
        assert held_out(split(folds=folds)) == {0: "st", 1: "v", 2: "yz"}


def test_time_ordered_folds_train_on_the_past():
    folds = split(folds=TimeSeriesSplit(3))
    assert len(folds) == 3
    assert all(fold.train.max() < fold.test.min() for fold in folds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 1}, "from 2 to"),
        ({"k": 8}, r"rows or groups \(7\)"),
        ({"k": 2.5}, "whole number"),
        ({"k": KFold(2)}, "as folds="),
        ({"k": 5, "groups": "site"}, r"rows or groups \(4\)"),
        ({"k": 2, "folds": "fold"}, "not both"),
        ({"folds": 5}, "k=5"),
        ({"folds": "Fold"}, "Did you mean 'fold'"),
        ({"folds": [0, 1]}, "2 labels, but the data have 8 rows"),
        ({"folds": np.zeros((8, 2))}, "one label for each row"),
        ({"folds": []}, "no complete row"),
        ({"folds": [0] * 8}, "two different"),
        ({"folds": [0, 1] * 3 + [None, 1]}, "no value for 1"),
        ({"folds": pd.Series([0, 1] * 4)}, "no value for 7"),
        ({"folds": "fold", "groups": "site"}, "need none"),
        ({"folds": GroupKFold(2)}, "pass groups="),
        ({"folds": PredefinedSplit([0, 1] * 9)}, "do not have"),
        ({"folds": [([0, 1, 3], [3, 4])]}, "also trains on"),
    ],
)
def test_bad_folds_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        split(**options)
