"""A loaded model is the model that was saved."""

import datetime
import decimal
import math
import pickle
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import special

import bbeformula as bbe
from tests.storage import kinds

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

ROWS = 60


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 2, (ROWS, 4)), columns=["y", "x", "z", "w"])
    return frame.assign(
        g=np.resize(["b", "a", "c"], ROWS),
        day=pd.date_range("2020-03-01", periods=ROWS, tz="Europe/Oslo"),
        secret="unused",
    )


def saved(formula, data, path, **options):
    results = bbe.fit(formula, data, chains=2, draws=20, **options)
    results.save(path)
    return results


def assert_same(loaded, results, data):
    assert_frame_equal(loaded.draws, results.draws, check_exact=True)
    assert_series_equal(loaded.resid, results.resid, check_exact=True)
    assert_series_equal(loaded.predict(data), results.predict(data), check_exact=True)
    assert str(loaded.summary()) == str(results.summary())


@pytest.mark.parametrize(
    "terms",
    [
        "te(x, z, bs=('cc', 'cr'), bounds=((0, 3), None), knots='quantile', k_max=6)",
        "te(x, z, domain='data', k=5, prior=PenaltyInduced(nu=5, tau=0.5))",
        "s(day, by=g, bounds=(pd.Timestamp('2020-01-01'), '2021-01-01'), prior='pspline')",
        "s(day - day.min(), by=z) + re(g) + offset(np.log(x))",
        "scale(x) + poly(z, 2) + bs(w, df=4) + cr(day.dt.day, df=3, constraints='center')",
        "C(g, Treatment('b')) + C(x > 1.5, contr.sum) + C(pd.cut(z, edges))",
        "s(x / x.max()) + sin(math.pi * z) + I(g.map(doses))",
    ],
)
def test_every_kind_of_term_comes_back(data, path, terms):
    context = {"pd": pd, "math": math, "sin": np.sin, "edges": np.array([1, 1.5, 2])}
    context["doses"] = pd.Series({"a": 1.0, "b": 2.0, "c": 5.0})
    results = saved(f"y ~ {terms}", data, path, context=context)
    assert_same(bbe.load(path), results, data.head(4))
    assert b"unused" not in path.read_bytes()


@pytest.mark.parametrize("name", list(kinds.KINDS)[list(kinds.KINDS).index("slopes") :])
def test_groups_and_models_of_the_noise_come_back_and_are_refitted_alike(name, path):
    results = kinds.fit(name)
    results.save(path)
    for loaded in (bbe.load(path), pickle.loads(pickle.dumps(results))):
        assert kinds.figures(loaded) == kinds.figures(results)
        assert_frame_equal(loaded.model.fit(chains=2, draws=10).draws, results.draws)


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(5, 5 + 2 * ROWS, 2, name="row"),
        pd.Index([f"r{i // 2}" for i in range(ROWS)]),
        pd.Index([1, "a", None] * 20),
        pd.Index([1, 2, None] * 20, dtype="Int64"),
        pd.MultiIndex.from_product([["a", "b"], range(30)], names=["g", None]),
        pd.date_range(
            "2020-01-01", periods=ROWS, tz=datetime.timezone(datetime.timedelta(hours=2))
        ),
        pd.period_range("2020-01", periods=ROWS, freq="M"),
        pd.to_timedelta(np.arange(ROWS), unit="h"),
        pd.interval_range(0, ROWS),
        pd.CategoricalIndex(["b", "a"] * 30, ["b", "a"], ordered=True),
        pd.Index([datetime.date(2020, 1, 1), decimal.Decimal("1.5"), uuid.UUID(int=1)] * 20),
    ],
    ids=lambda labels: f"{type(labels).__name__}-{labels.dtype}",
)
def test_the_callers_labels_come_back(data, path, labels):
    results = saved("y ~ x + g", data.set_axis(labels), path)
    assert_frame_equal(bbe.load(path).model.data, results.model.data)


REPORT = """
import hashlib, sys, warnings
import matplotlib, bbeformula as bbe

def report(results):
    figure = results.plot()
    figure.canvas.draw()
    return "\\n".join([
        str(results.summary()),
        results.get_prediction(results.model.data.head()).summary_frame().to_csv(),
        results.cross_validate(k=2, seed=0).predictions.to_csv(),
        hashlib.sha256(figure.canvas.buffer_rgba()).hexdigest(),
    ])

if __name__ == "__main__":
    matplotlib.use("agg")
    with warnings.catch_warnings(action="error", category=bbe.BBEWarning):
        results = bbe.load(sys.argv[1])
    sys.stdout.write(report(results))
"""


def test_a_new_process_summarises_predicts_validates_and_plots_identically(data, path):
    data.loc[3, "x"] = np.nan
    weights = data.w.mask(data.index == 7, 0).to_numpy()
    results = saved("y ~ s(day) + center(x) + g", data, path, weights=weights, kappa=10)
    here = {"__name__": "here"}
    exec(REPORT, here)
    there = subprocess.run([sys.executable, "-c", REPORT, path], capture_output=True, text=True)
    assert there.stdout == here["report"](results), there.stderr


def test_the_caller_supplies_their_own_functions_again(data, path):
    context = {"bend": lambda values: values**2, "special": special}
    results = saved("y ~ s(bend(x)) + special.expit(z)", data, path, context=context)
    with pytest.raises(bbe.StorageError, match="uses bend, special"):
        bbe.load(path)
    with pytest.raises(bbe.StorageError, match="same functions"):
        bbe.load(path, context=context | {"bend": np.sqrt})
    assert_same(bbe.load(path, context=context), results, data)


def test_a_function_used_only_in_an_option_is_not_needed_again(data, path):
    results = saved("y ~ s(x, k=size())", data, path, context={"size": lambda: 5})
    assert_same(bbe.load(path), results, data)


def test_a_loaded_model_can_be_saved_again_to_the_same_bytes(data, path):
    saved("y ~ s(x, by=g, k=5)", data, path)
    first = path.read_bytes()
    bbe.load(path).save(path)
    assert path.read_bytes() == first
