"""A level of a factor ``by`` that is predicted beyond its own rows."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe

NEW = pd.DataFrame({"x": [0.05, 0.9, 0.9], "g": ["b", "b", "a"]})


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, g = np.r_[rng.random(300), rng.uniform(0, 0.3, 100)], np.repeat(["a", "b"], [300, 100])
    return pd.DataFrame({"x": x, "g": g, "y": np.sin(6 * x) + rng.normal(0, 0.2, 400)})


@pytest.fixture(scope="module", params=["fitted", "loaded", "loaded without rows"])
def results(request, data, tmp_path_factory):
    with warnings.catch_warnings(action="ignore"):
        fitted = bbe.fit("y ~ s(x, by=g)", data, prior="penalty-induced", chains=1, draws=100)
    if request.param == "fitted":
        return fitted
    path = tmp_path_factory.mktemp("levels") / "model.bbe"
    fitted.save(path, data=request.param == "loaded")
    return bbe.load(path)


def test_it_warns_once_and_names_the_level(results):
    with pytest.warns(bbe.ExtrapolationWarning, match="1 of 3 rows .* where g is 'b'") as caught:
        results.predict(NEW)
    assert len(caught) == 1
    with pytest.warns(bbe.ExtrapolationWarning, match="where g is 'b'"):
        results.partial_effect("s(x, by=g)[b]", {"x": [0.9]})


@pytest.mark.filterwarnings("error")
def test_it_honours_extrapolate(results, data):
    assert results.predict(NEW, extrapolate="nan").isna().tolist() == [False, True, False]
    edge = NEW.assign(x=[0.05, data.x[data.g == "b"].max(), 0.9])
    assert np.allclose(results.predict(NEW, extrapolate="constant"), results.predict(edge))
    with pytest.raises(bbe.DataError, match="where g is 'b'"):
        results.predict(NEW, extrapolate="raise")


@pytest.mark.filterwarnings("error")
def test_a_level_that_stops_short_by_chance_is_not_limited(results, data):
    ends = {"x": [data.x.min(), data.x.min(), data.x.max()], "g": ["a", "b", "a"]}
    assert results.predict(ends, extrapolate="raise").notna().all()
