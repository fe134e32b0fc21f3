import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from tests.responses import NAMES, simulated

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

CASES = [
    *((name, None, None) for name in NAMES),
    ("binomial", "y + I(n - y) ~ s(x, by=g, k=5)", None),
    ("binomial", "I(y / n) ~ s(x, k=5) + g", "n"),
    ("binomial", "g ~ s(x, k=5)", None),
]


@pytest.mark.parametrize(("name", "formula", "weights"), CASES)
def test_a_fit_of_any_family_comes_back_whole(name, formula, weights, tmp_path):
    frame, usual = simulated(name)
    if name == "binomial":
        frame.loc[5, ["y", "n"]] = 0
    results = bbe.fit(formula or usual, frame, family=name, weights=weights, chains=2, draws=50)
    term, new = results.record.design.smooths[0].term, frame.head(8)
    for data in (False, True):
        results.save(tmp_path / "fit.bbe", data=data)
        loaded = bbe.load(tmp_path / "fit.bbe")
        assert loaded.summary().as_text() == results.summary().as_text()
        for ask in (
            lambda fit: fit.draws,
            lambda fit: fit.get_prediction(new).summary_frame(),
            lambda fit: pd.DataFrame(fit.simulate(new, seed=0)),
            lambda fit: fit.partial_effect(term, which="mean", points=3),
        ):
            pd.testing.assert_frame_equal(ask(loaded), ask(results))
    assert loaded.loo().elpd == results.loo().elpd
    again = loaded.model.fit(chains=2, draws=50)
    np.testing.assert_array_equal(again.draws, results.draws)
