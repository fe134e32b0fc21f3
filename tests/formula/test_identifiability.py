import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import bbeformula as bbe
from bbeformula.formula.identifiability import separated_rows

build = bbe.BBEModel.from_formula


def make_frame(rows=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "u"])
    frame["g"], frame["h"] = rng.choice(list("abcde"), rows), rng.choice(["p", "q"], rows)
    return frame.assign(y=rng.integers(2, size=rows), count=rng.poisson(1.5, rows))


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.sampled_from([12, 40, 600]), st.integers(1, 5), st.booleans())
def test_the_verdict_is_that_of_the_whole_dual_programme(seed, rows, width, holds):
    """Stiemke's lemma: no separation exactly if positive multiples of the signed rows cancel."""
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([np.ones(rows), rng.integers(-3, 4, (rows, width))])
    eta = matrix @ rng.integers(-2, 3, width + 1)
    escapes = np.where(eta == 0, rng.integers(-1, 2, rows) * (not holds), np.sign(eta)) * 1.0
    escapes[: rng.integers(3)] *= -1
    signed = matrix * np.where(escapes == 0, 1, escapes)[:, None]
    bounds = [(1, None) if escape else (None, None) for escape in escapes]
    dual = linprog(np.zeros(rows), A_eq=signed.T, b_eq=np.zeros(width + 1), bounds=bounds)
    assert (separated_rows(matrix, escapes) is None) == dual.success


@pytest.mark.parametrize("rows", [400, 100_000])
@pytest.mark.parametrize("units", ["x", "I(x + 1.7e9)", "I(x * 1e-8)", "np.exp(6 * x)"])
def test_one_row_decides_between_separation_and_none(rows, units):
    frame = make_frame(rows).sort_values("x", ignore_index=True)
    frame["y"] = frame.index >= rows // 2
    with pytest.raises(bbe.DataError, match=r"perfectly by [^ ]*x[^z]* in .*separation") as error:
        build(f"y ~ z + {units} + g", frame, family="binomial")
    assert "Drop this term" in str(error.value)
    build("y ~ z + g", frame, family="binomial")
    frame.loc[rows // 2 - 5, "y"] = True
    build(f"y ~ {units}", frame, family="binomial")


def test_quasi_complete_separation_and_joint_causes_are_named():
    frame = make_frame()
    frame["dose"] = frame.x.clip(lower=1)
    with pytest.raises(
        bbe.DataError, match=rf"by dose in at least {(frame.dose > 1).sum()} of 400 rows"
    ):
        build("y ~ dose + z", frame.assign(y=frame.y | (frame.dose > 1)), family="binomial")
    with pytest.raises(bbe.DataError, match=r"by x and u in .*one of these terms"):
        build("y ~ x + z + u", frame.assign(y=frame.x > frame.u), family="binomial")


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("right", ["x + g", "0 + g", "s(x, by=g)", "g * h"])
@pytest.mark.parametrize(
    ("y", "family"), [("y", "binomial"), ("count", "poisson"), ("count", "negative-binomial")]
)
def test_a_level_without_events_is_named(level, right, y, family):
    frame = make_frame()
    frame.loc[frame.g == level, y] = 0
    with pytest.raises(bbe.DataError, match=rf"levels of g, '{y}' has no events at '{level}'\."):
        build(f"{y} ~ {right}", frame, family=family)


def test_an_empty_cell_of_an_interaction_is_named():
    frame = make_frame()
    frame.loc[(frame.g == "b") & (frame.h == "q"), "y"] = 1
    with pytest.raises(bbe.DataError, match=r"levels of g:h, 'y' has only successes at 'b:q'"):
        build("y ~ g * h", frame, family="binomial")
    build("y ~ g + h", frame, family="binomial")


def test_the_advice_for_an_empty_level_works():
    frame = make_frame()
    frame.loc[frame.g == "c", "y"] = 0
    with pytest.raises(bbe.DataError, match=r"Merge .* drop its rows, or write re\(g\) instead"):
        build("y ~ g", frame, family="binomial")
    build("y ~ g", frame.replace({"g": {"c": "a"}}), family="binomial")
    build("y ~ g", frame[frame.g != "c"], family="binomial")
    results = bbe.fit("y ~ re(g)", frame, family="binomial")
    assert not results.warnings
    assert 0 < results.predict({"g": "c"}).item() < 0.05


def test_only_a_p_spline_leaves_a_smooths_line_free():
    frame = make_frame()
    frame["dose"] = frame.x.clip(lower=0).round(1)
    frame["y"] |= frame.dose > 0
    with pytest.raises(
        bbe.DataError, match=r"P-spline prior leaves the straight lines in s\(dose\)"
    ):
        build("y ~ s(dose)", frame, family="binomial", prior="pspline")
    build("y ~ s(dose)", frame, family="binomial")


def test_groups_that_never_vary_are_refused():
    frame = make_frame()
    with pytest.raises(bbe.DataError, match=r"never varies within a level of re\(g\)"):
        build("y ~ re(g)", frame.assign(y=frame.g < "c"), family="binomial")
