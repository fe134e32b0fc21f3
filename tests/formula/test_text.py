"""Long ids stay distinct, near misses are noticed, yes is the event, and dates are no labels."""

import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bbeformula as bbe
from bbeformula.formula.text import refuse_misread

pytestmark = pytest.mark.filterwarnings("error", "ignore::bbeformula.ConvergenceWarning")

IDS = [123456789012345601 + i // 2 for i in range(60)]
GAPPED = [None, *IDS[1:]]
Y = np.random.default_rng(0).normal(size=60)
EVENT = np.random.default_rng(1).random(60) < 0.5


def specify(formula, data, **options):
    return bbe.BBEModel.from_formula(formula, data, **options).specification


def as_csv(ids):
    return pd.DataFrame({"id": pd.Series(ids, dtype=object), "y": Y}).to_csv(index=False)


@pytest.mark.parametrize(
    "data",
    [
        pl.DataFrame({"id": GAPPED, "y": Y}),
        pl.DataFrame({"id": pl.Series(GAPPED, dtype=pl.UInt64), "y": Y}),
        pa.table({"id": GAPPED, "y": Y}),
        pa.table({"id": pa.array(GAPPED, pa.decimal128(20)), "y": Y}),
        {"id": GAPPED, "y": Y},
        {"id": dict(enumerate(GAPPED)), "y": dict(enumerate(Y))},
        {"id": pl.Series(GAPPED), "y": Y},
        {"id": pa.array(GAPPED), "y": Y},
        {"id": pd.Series(IDS)[1:], "y": pd.Series(Y)},
        {"id": [x and Decimal(x) for x in GAPPED], "y": Y},
        [{"id": x, "y": y} for x, y in zip(GAPPED, Y, strict=True)],
    ],
    ids=lambda data: type(data).__name__,
)
def test_long_ids_beside_a_null_keep_their_digits(data):
    model = specify("y ~ re(id)", data)
    assert model.design.groups[0].levels.tolist() == sorted(set(IDS))
    assert model.design.encode(data).codes[0].tolist() == [i // 2 for i in range(1, 60)]


@pytest.mark.parametrize("term", ["re(id)", "C(id)", "re(id.astype(str))"])
def test_ids_that_were_read_as_floats_get_advice_that_works(term):
    text = as_csv([x and 7 * x for x in GAPPED])
    with pytest.warns(bbe.BBEWarning, match=re.escape("dtype={'id': str}")):
        assert specify(f"y ~ {term}", pd.read_csv(io.StringIO(text))).design.notes
    mended = specify(f"y ~ {term}", pd.read_csv(io.StringIO(text), dtype={"id": str}))
    assert len(mended.design.linear_names) == 30 or len(mended.design.groups[0].levels) == 30


def test_other_ways_to_lose_digits_are_noticed_and_round_numbers_are_not():
    with pytest.warns(bbe.BBEWarning, match="more digits"):
        specify("y ~ re(id)", {"id": np.float32(20_000_001 + np.arange(60) // 2), "y": Y})
    with pytest.warns(bbe.BBEWarning, match="computed in floats"):
        specify("y ~ re(id.astype(str))", {"id": IDS, "y": Y})
    assert not specify("y ~ C(n)", {"n": np.resize([1e17, 2.5e18, 1e23], 60), "y": Y}).design.notes


def test_ids_that_round_to_round_numbers_are_kept_or_noticed():
    ids = [None, *(10**17 * (1 + i % 2) + i % 3 for i in range(59))]
    design = specify("y ~ re(id)", pl.DataFrame({"id": ids, "y": Y})).design
    assert len(design.groups[0].levels) == 6
    with pytest.raises(bbe.DataError, match="more digits"):
        design.encode({"id": [float(10**17 + 1)]})


def test_ids_that_have_all_merged_are_named_as_the_cause():
    with pytest.raises(bbe.DataError, match=r"more digits.*only one level"):
        specify("y ~ re(id)", {"id": np.resize(IDS[:10], 60).astype(float), "y": Y})


def test_new_ids_that_have_lost_digits_are_refused():
    design, text = specify("y ~ re(id)", {"id": IDS, "y": Y}).design, as_csv(GAPPED)
    with pytest.raises(bbe.DataError, match="Int64"):
        design.encode(pd.read_csv(io.StringIO(text)))
    rows = design.encode(pd.read_csv(io.StringIO(text), dtype={"id": "Int64"}))
    assert rows.codes[0].tolist() == [i // 2 for i in range(1, 60)]


def test_the_advice_for_numbers_in_place_of_text_keeps_leading_zeros():
    ids = [f"{i // 2:03}" for i in range(60)]
    design, text = specify("y ~ re(id)", {"id": ids, "y": Y}).design, as_csv(ids)
    with pytest.raises(bbe.DataError, match=re.escape("dtype={'id': str}")):
        design.encode(pd.read_csv(io.StringIO(text)))
    assert design.encode(pd.read_csv(io.StringIO(text), dtype={"id": str})).codes[0].min() == 0


@pytest.mark.parametrize(
    ("known", "new"),
    [("001", "1"), ("7", "007"), ("012", "12.0"), ("A01", "a 1"), ("12 34", "1234")],
)
def test_new_groups_that_are_nearly_known_get_a_warning(known, new):
    data = {"g": np.resize([known, "u", "v"], 60), "y": Y}
    with pytest.warns(bbe.BBEWarning, match="for new groups"):
        specify("y ~ re(g)", data).design.encode({"g": [new]})
    with pytest.warns(bbe.BBEWarning, match="for new groups"):
        specify("y ~ 1", data, sigma="~ re(g)").design.encode({"g": [new], "y": [0]}, response=True)


def test_lookalikes_are_warned_of_once_and_kept_with_the_results(tmp_path):
    data = {"g": np.resize(["north", "North", "south"], 60), "y": Y}
    with pytest.warns(bbe.BBEWarning) as caught:
        model = bbe.BBEModel.from_formula("y ~ re(g)", data)
    model.fit(chains=1, draws=20).save(tmp_path / "fit.bbe")
    (warning,) = caught
    assert str(warning.message) in bbe.load(tmp_path / "fit.bbe").warnings


@settings(max_examples=20)
@given(
    yes=st.sampled_from(["yes", "Yes", "YES", "Y", "True"]),
    no=st.sampled_from(["no", "No", "n", "false"]),
    pads=st.tuples(*[st.sampled_from(["", " ", "\t", "\xa0", "\ufeff"])] * 2),
)
def test_neither_case_nor_padding_decides_the_event(yes, no, pads):
    data = {"sick": np.where(EVENT, pads[0] + yes, pads[1] + no), "x": Y}
    np.testing.assert_array_equal(specify("sick ~ x", data, family="binomial").rows.y, EVENT)


@pytest.mark.parametrize(
    "sick",
    [
        pd.Categorical(np.where(EVENT, "Yes", "no")),
        np.where(EVENT, "case", "control"),
        np.where(EVENT, "fraud", "not fraud"),
    ],
)
def test_an_event_that_says_no_gets_advice_that_works(sick):
    data = {"sick": sick, "x": Y}
    with pytest.warns(bbe.BBEWarning, match="The event is") as caught:
        specify("sick ~ x", data, family="binomial")
    advised = re.search(r"C\(.*\)", str(caught[0].message))[0]
    np.testing.assert_array_equal(specify(f"{advised} ~ x", data, family="binomial").rows.y, EVENT)


@pytest.mark.parametrize("left", ["sick", "C(sick)"])
@pytest.mark.parametrize("spellings", [["yes", "Yes"], ["Y", " yes", "YES."], ["Sick", "sick "]])
def test_the_advice_for_several_spellings_keeps_every_event(left, spellings):
    data = {"sick": np.where(EVENT, np.resize(spellings, 60), "no"), "x": Y}
    with pytest.raises(bbe.DataError) as caught:
        specify(f"{left} ~ x", data, family="binomial")
    advised = re.search(r"I\(.*\)", str(caught.value))[0]
    np.testing.assert_array_equal(specify(f"{advised} ~ x", data, family="binomial").rows.y, EVENT)


TIMES = pd.Series(pd.date_range("2021-01-01", periods=40, freq="173h", tz="Europe/Paris"))


@pytest.mark.parametrize(
    "layout",
    [
        "%d%b%Y",
        "%d/%b/%y",
        "%Y-%b-%d",
        "%B %dth, %Y",
        "%a %d %b %Y",
        "%a %b %d %H:%M:%S %Y",
        "%d %B %Y %H:%M %Z",
        "%m/%d/%y, %I:%M %p",
        "%Y%m%dT%H%M%SZ",
    ],
)
def test_dates_as_text_are_refused_in_any_common_layout(layout):
    with pytest.raises(bbe.DataError, match="dates or times as text"):
        refuse_misread("when", TIMES.dt.strftime(layout).astype(object))


@pytest.mark.parametrize("layout", ["%B", "%a", "batch %Y-%j", "plot %m:%d"])
def test_labels_that_only_resemble_dates_are_a_factor(frame, layout):
    data = frame.assign(label=TIMES.head(6).dt.strftime(layout).tolist()[::5] * 30)
    model = bbe.BBEModel.from_formula("y ~ label", data)
    assert len(model.specification.design.linear_names) == 2
