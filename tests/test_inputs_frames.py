"""Missing values, column types and new data, through the public interface."""

import decimal
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import bbeformula as bbe

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.ConvergenceWarning")

FORMULA = "y ~ s(x, k=6) + z + I(z * z) + g"
ROWS = 90


def fit(data, formula=FORMULA, **options):
    return bbe.fit(formula, data, chains=2, draws=50, seed=0, **options)


def make_data():
    """Whole numbers that fit in every numeric type, though their squares do not."""
    rng = np.random.default_rng(0)
    x, z = rng.integers(0, 100, (2, ROWS)).astype(float)
    g = np.resize(["a", "b", "c"], ROWS)
    y = np.sin(x / 20) + z / 100 + (g == "b") + rng.normal(0, 0.3, ROWS)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})


@pytest.fixture
def data():
    return make_data()


@pytest.fixture(scope="module")
def plain():
    return fit(make_data())


@pytest.mark.parametrize(
    ("name", "dtype", "gap"),
    [
        ("y", float, np.nan),
        ("x", object, None),
        ("z", "Int64", pd.NA),
        ("z", "double[pyarrow]", None),
        ("g", object, None),
        ("g", "string", pd.NA),
        ("g", "category", np.nan),
    ],
)
def test_a_row_with_a_missing_value_is_dropped_and_counted(data, name, dtype, gap):
    holed = data.astype({name: dtype})
    holed.loc[[3, 40, 41], name] = gap
    before = holed.copy()
    results = fit(holed)
    assert_series_equal(results.fittedvalues, fit(data.drop([3, 40, 41])).fittedvalues)
    assert results.nobs == ROWS - 3
    assert re.search(r"(?i)(dropped|missing)\D*\b3\b", str(results.summary()))
    assert_frame_equal(holed, before)
    with pytest.raises(bbe.DataError, match=f"'{name}' in 3"):
        fit(holed, missing="raise")


def test_a_missing_date_is_dropped(data):
    data["when"] = pd.to_datetime(data.x, unit="D").mask(data.index == 5)
    assert fit(data, "y ~ s(when, k=6)").nobs == ROWS - 1


def test_a_missing_value_inside_a_stateful_transform_costs_one_row(data):
    data.loc[0, "z"] = np.nan
    assert fit(data, "y ~ center(z)").nobs == ROWS - 1


def test_unused_columns_are_ignored(data, plain):
    cluttered = data.assign(empty=np.nan, note="1,5", lists=[[1]] * ROWS, far=np.inf)
    assert_frame_equal(fit(cluttered, missing="raise").draws, plain.draws)


def test_stacked_frames_lose_exactly_the_incomplete_row(data):
    stacked = pd.concat([data, data])
    stacked.iloc[ROWS + 2, 1] = np.nan
    results = fit(stacked)
    assert results.fittedvalues.index.equals(stacked.index.delete(ROWS + 2))
    assert results.predict(stacked).isna().sum() == 1


def test_later_changes_to_the_frame_do_not_reach_the_model(data, plain):
    model = bbe.BBEModel.from_formula(FORMULA, data)
    data.iloc[:, :3] = 0.0
    assert_frame_equal(model.fit(chains=2, draws=50).draws, plain.draws)


def test_an_incomplete_new_row_is_predicted_as_nan(data, plain):
    new = data.head().set_axis(list("vwxyz"))
    new.loc["x", "g"] = None
    expected = plain.fittedvalues.head().set_axis(new.index).mask(new.index == "x")
    assert_series_equal(plain.predict(new), expected, check_names=False)
    assert plain.predict(new.assign(x=None)).isna().all()
    assert len(plain.predict(new.head(0))) == 0


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.drop(columns="y"),
        lambda d: d.assign(y="unknown")[["g", "z", "y", "x"]],
        lambda d: d.assign(g=pd.Categorical(d.g, ["q", "c", "b", "a"])),
        lambda d: d.astype({"x": "Int8", "z": "category", "g": "string[pyarrow]"}),
        lambda d: d.iloc[[4]],
        lambda d: d[d.g == "c"],
    ],
)
def test_new_data_in_another_shape_get_the_training_values(data, plain, change):
    new = change(data)
    np.testing.assert_allclose(plain.predict(new), plain.fittedvalues[new.index], atol=1e-12)


def test_one_new_row_may_be_a_dict_or_a_series(data, plain):
    for row in (data.iloc[4], data.iloc[4].to_dict(), [data.iloc[4].to_dict()]):
        np.testing.assert_allclose(plain.predict(row), [plain.fittedvalues[4]])


def test_an_ordered_factor_keeps_its_training_order(data):
    data["g"] = pd.Categorical(data.g, ["c", "a", "b"], ordered=True)
    results = fit(data, "y ~ I(g > 'a') + x")
    np.testing.assert_allclose(results.predict(data.astype({"g": str})), results.fittedvalues)


def test_a_column_that_new_data_lack_is_not_taken_from_the_scope(data, plain):
    z = data.z  # noqa: F841
    with pytest.raises(bbe.DataError, match="no column 'z'"):
        plain.predict(data.drop(columns="z"))


def test_new_data_of_another_kind_are_refused(data, plain):
    with pytest.raises(bbe.DataError, match=r"'x' held numbers.*'n/a'"):
        plain.predict(data.head(2).assign(x=["1", "n/a"]))
    with pytest.raises(bbe.DataError, match="'g' held text"):
        plain.predict(data.assign(g=1))


@pytest.mark.parametrize("terms", ["g", "C(g)", "x:g", "s(x, by=g, k=5)"])
def test_an_unseen_level_is_listed(data, terms):
    with pytest.raises(bbe.DataError, match="'new', 'newer'"):
        fit(data, f"y ~ {terms}").predict(data.head(3).assign(g=["a", "new", "newer"]))


def test_random_intercepts_predict_a_new_group(data):
    new = pd.DataFrame({"g": ["b", "new"]})
    table = fit(data, "y ~ re(g)").get_prediction(new).summary_frame()
    assert np.isfinite(table).all(axis=None)
    assert table.mean_se[1] > 2 * table.mean_se[0]


def test_large_identifiers_stay_distinct(data):
    ids = 2**60 + np.resize([0, 1, 2], ROWS)
    results = fit(data.assign(g=ids), "y ~ C(g)")
    np.testing.assert_allclose(results.fittedvalues, fit(data, "y ~ g").fittedvalues)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("y ~ s(v)", "v"),
        ("v ~ s(x)", "v"),
        ("y ~ center(v)", "v"),
        ("y ~ s(np.log(z))", "np.log(z)"),
        ("np.log(z) ~ x", "np.log(z)"),
        ("y ~ x + offset(np.log(z))", "np.log(z)"),
        ("y ~ s(x, by=np.log(z))", "np.log(z)"),
    ],
)
def test_what_is_not_finite_is_named_and_counted(data, formula, named):
    data["v"], data["z"] = data.x + data.y, data.z + 1
    broken = data.copy()
    broken.loc[[1, 2], ["v", "z"]] = [[np.inf, 0], [-np.inf, -1]]
    with pytest.raises(bbe.DataError, match=re.escape(named) + " is infinite or undefined in 2 "):
        fit(broken, formula)


def test_what_is_not_finite_is_refused_in_new_data_too(data, plain):
    with pytest.raises(bbe.DataError, match="x is infinite"):
        plain.predict(data.assign(x=np.inf))


NUMBER_TYPES = ["Int64", "Float64", "int64[pyarrow]", "float[pyarrow]", "float32", "int8", "uint8"]


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda d, t=t: d.astype({"x": t, "z": t}) for t in NUMBER_TYPES),
        lambda d: d.astype(object),
        lambda d: d.assign(x=d.x.map(decimal.Decimal)),
        lambda d: d.astype({"x": pd.SparseDtype(float, 0)}),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"g": "string[python]"}),
        lambda d: d.assign(g=pd.Categorical(d.g, ["unused", "a", "b", "c"])),
        lambda d: d.assign(g=pd.arrays.ArrowExtensionArray(pa.array(d.g).dictionary_encode())),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["a", "b", "c"]), "z": pl.Int8}),
        pa.Table.from_pandas,
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(index=False),
    ],
)
def test_every_type_gives_the_fit_of_float64_in_pandas(data, plain, convert):
    results = fit(convert(data))
    assert_frame_equal(results.draws, plain.draws, check_exact=True)
    np.testing.assert_array_equal(results.predict(convert(data)), plain.predict(data))


@pytest.mark.parametrize(
    "levels",
    [
        [1, "a", 2.5],
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.date_range("2020-01-01", periods=3).date,
        pd.interval_range(0, 3),
        pd.array([1, 2, 3], dtype="Int64"),
    ],
)
def test_categories_can_be_anything(data, plain, levels):
    data["g"] = pd.Categorical.from_codes(np.arange(ROWS) % 3, levels)
    results = fit(data)
    for new in (data, data.astype({"g": object})):
        np.testing.assert_allclose(results.predict(new), plain.fittedvalues)


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "bool[pyarrow]"])
def test_booleans_are_a_factor(data, dtype):
    results = fit(data.assign(flag=(data.g == "b").astype(dtype)), "y ~ s(x, by=flag, k=5)")
    assert list(results.params.index) == ["Intercept", "flag[T.True]"]
    assert "s(x, by=flag)[False].edf" in results.draws


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: pd.to_datetime(days, unit="D").dt.as_unit("s"),
        lambda days: pd.to_datetime(days, unit="D").dt.as_unit("ns"),
        lambda days: pd.to_datetime(days, unit="D", utc=True).dt.tz_convert("America/New_York"),
        lambda days: pd.to_datetime(days, unit="D").dt.date,
        lambda days: pd.to_datetime(days, unit="D").dt.to_period("D"),
        lambda days: pd.to_datetime(days, unit="D").astype("date32[pyarrow]"),
        lambda days: pd.to_datetime(days, unit="D").astype("timestamp[ms][pyarrow]"),
        lambda days: pd.to_timedelta(days, unit="D"),
        lambda days: pd.to_timedelta(days, unit="D").astype(object),
    ],
)
def test_dates_and_durations_are_elapsed_days(data, plain, convert):
    dated = data.assign(x=convert(data.x))
    results = fit(dated)
    np.testing.assert_array_equal(results.predict(dated), plain.predict(data))
    assert results.partial_effect("s(x)")["x"].dtype.kind in "Mm"


def test_time_zones_are_converted_but_never_guessed(data):
    data["x"] = pd.to_datetime(data.x, unit="h", utc=True)
    results = fit(data, "y ~ s(x, k=6) + I(x.dt.hour)")
    elsewhere = data.assign(x=data.x.dt.tz_convert("Asia/Tokyo"))
    np.testing.assert_allclose(results.predict(elsewhere), results.fittedvalues)
    with pytest.raises(bbe.DataError, match="time zone"):
        results.predict(data.assign(x=data.x.dt.tz_localize(None)))


@pytest.mark.parametrize("formula", ["y ~ v", "y ~ s(v)", "v ~ x", "y ~ s(x, by=v)", "y ~ log(v)"])
@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (["1,5", "2,25", "3"], "1,5"),
        (["900", "1 200"], "1 200"),
        (["1", "2", "3", "n/a"], "n/a"),
        ([1.5, 2.5, 3.5, "?"], "?"),
        (["$1,200.50", "$3.00"], "$1,200.50"),
        (["12%", "5.5%"], "12%"),
        ([str(i) for i in range(30)], "0"),
        ([f"{i} kg" for i in range(30)], "0 kg"),
        (["2024-01-31", "02/01/2024"], "02/01/2024"),
        (["2024-01-31", "2024-02-30"], "2024-02-30"),
        (["31/01/2024 10:30", "01/02/2024 11:00"], "31/01/2024 10:30"),
        (["2024-01-31", "2024-02-01", "Total"], "Total"),
        (["Jan 31, 2024", "1 February 2024"], "Jan 31, 2024"),
    ],
)
def test_numbers_and_dates_as_text_are_refused(data, formula, values, shown):
    data["v"] = np.resize(np.array(values, dtype=object), ROWS)
    with pytest.raises(bbe.DataError, match="as text, such as " + re.escape(repr(shown))):
        bbe.BBEModel.from_formula(formula, data)


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("v", ["1", "2", "3"]),
        ("v", ["18-24", "25-34", "35+"]),
        ("v", ["5 mg", "10 mg", "20 mg"]),
        ("v", ["Jan", "Feb", "Mar"]),
        ("C(v)", ["1,5", "2,5", "n/a"]),
    ],
)
def test_labels_that_merely_resemble_numbers_are_a_factor(data, terms, values):
    assert len(fit(data.assign(v=np.resize(values, ROWS)), f"y ~ {terms}").params) == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", ["g", "re(g)", "s(x, by=g)"])
@pytest.mark.parametrize(
    "twin", ["a ", "A", "a.", " A. ", "a\u200b", "\x1b[31ma", "<b>a</b>&nbsp;", "**a**"]
)
def test_levels_that_look_the_same_are_warned_of(data, terms, twin):
    data.loc[[0, 3, 6, 9, 12], "g"] = twin
    with pytest.warns(bbe.BBEWarning, match=re.escape(", ".join(map(repr, sorted(["a", twin]))))):
        bbe.BBEModel.from_formula(f"y ~ {terms}", data)
    declared = bbe.BBEModel.from_formula(f"y ~ {terms}", data.astype({"g": "category"}))
    assert declared.data.g.nunique() == 4


@pytest.mark.filterwarnings("error")
def test_tidied_levels_and_levels_that_differ_in_a_sign_are_quiet(data):
    tidied = pd.Series(np.resize(["a", " A. ", "b"], ROWS)).str.strip(" .").str.lower()
    signs = np.resize(["A+", "A-", "A*", "A", "<18", ">18", "1.5 m", "15 m", "<NA>"], ROWS)
    for g, count in ((tidied, 2), (signs, 9)):
        assert bbe.BBEModel.from_formula("y ~ g", data.assign(g=g)).data.g.nunique() == count


def test_a_new_group_that_looks_like_a_known_one_is_warned_of(data):
    results = fit(data, "y ~ re(g)")
    with pytest.warns(bbe.BBEWarning, match="takes 'B' for new groups.* had 'b'"):
        results.predict({"g": ["a", "B", "new"]})


@pytest.mark.parametrize("terms", ["s(x)", "x", "np.log(x + 1)", "s(z, by=x)", "dose"])
@pytest.mark.parametrize("units", [",cm,,,cm", ",cm,kg,,cm"])
def test_a_row_of_units_is_quoted_even_if_it_is_incomplete(data, terms, units):
    header, body = data.assign(dose=np.arange(ROWS) % 4).to_csv(index=False).split("\n", 1)
    text = f"{header}\n{units}\n{body}"
    with pytest.raises(bbe.DataError, match=r"such as '(cm|kg)'.*skiprows=\[1\]"):
        fit(pd.read_csv(io.StringIO(text)), f"y ~ {terms}")
    assert fit(pd.read_csv(io.StringIO(text), skiprows=[1]), f"y ~ {terms}").nobs == ROWS


def test_text_in_a_dropped_row_does_not_stop_an_explicit_conversion(data):
    data["v"] = ["cm", *map(str, np.arange(1, ROWS) % 3)]
    data.loc[0, "y"] = np.nan
    for terms, count in (("C(v)", 3), ("I(v.astype(float))", 2), ("re(v)", 1)):
        assert len(fit(data, f"y ~ {terms}").params) == count


def test_a_row_of_units_in_new_data_is_quoted(data, plain):
    with pytest.raises(bbe.DataError, match="such as 'cm'"):
        plain.predict(data.head(3).assign(x=["cm", "1", "2"], z=[np.nan, 1, 2]))


def test_awkward_names_fit_and_are_printed_as_typed(data, plain):
    named = data.set_axis(["crop yield", "temp.°C", "temp.°C max", "class"], axis=1)
    formula = "`crop yield` ~ s(`temp.°C`, k=6) + `temp.°C max` + I(`temp.°C max`**2) + `class`"
    results = fit(named, formula)
    np.testing.assert_allclose(results.predict(named), plain.fittedvalues)
    assert {"temp.°C max", "class[T.b]", "s(`temp.°C`).edf"} <= set(results.draws)
    assert "s(`temp.°C`)" in str(results.summary())
    tensor = fit(named, "`crop yield` ~ te(`temp.°C`, `temp.°C max`, by=`class`, k=4)")
    assert "te(`temp.°C`, `temp.°C max`, by=`class`)[a].edf" in tensor.draws


@pytest.mark.parametrize("actual", ["Lon", "lon ", "long"])
@pytest.mark.parametrize("formula", ["y ~ lon", "y ~ te(lon, z)", "y ~ s(z, by=lon)", "lon ~ z"])
def test_a_misspelt_column_gets_a_suggestion(data, actual, formula):
    with pytest.raises(bbe.DataError, match=f"Did you mean '{actual}'"):
        fit(data.rename(columns={"x": actual}), formula)


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda d: d.to_numpy(), "named columns"),
        (lambda d: {"y": [1, 2], "x": [1]}, "does not make a table"),
        (lambda d: pd.concat([d, d.x], axis=1), "2 columns named 'x'"),
        (lambda d: d.set_index("x"), "reset_index"),
        (lambda d: d.assign(x=d.x * 1j), "complex"),
        (lambda d: d.assign(g=[[1]] * ROWS), "one number, date or label"),
        (lambda d: d.assign(z=np.nan), "'z' in 90"),
        (lambda d: d.assign(g="a"), "only one level"),
        (lambda d: pd.DataFrame({"y;x;z;g": ["1;2;3;a"]}), "sep="),
    ],
)
def test_data_that_cannot_be_used_get_advice(data, spoil, advice):
    with pytest.raises(bbe.DataError, match=advice):
        fit(spoil(data))


def test_a_series_is_a_row_or_a_column_as_its_labels_say(data, plain):
    named = data.rename(index="row {}".format)
    row = named.loc["row 3"]
    assert plain.predict(row).to_dict() == {"row 3": pytest.approx(plain.fittedvalues[3])}
    for term in ("s(x)", "z"):
        expected = plain.partial_effect(term, named.loc[["row 3"]])
        assert_frame_equal(plain.partial_effect(term, row), expected)
    assert len(plain.partial_effect("s(x)", named.x)) == ROWS


def test_only_an_enum_orders_the_levels_of_a_polars_column(data):
    table = pl.from_pandas(data.iloc[::-1])
    for dtype, first in ((pl.Categorical, "a"), (pl.Enum(["b", "c", "a"]), "b")):
        results = fit(table.with_columns(pl.col("g").cast(dtype)), "y ~ 0 + g")
        assert results.params.index[0] == f"g[{first}]"


def test_booleans_and_zeros_and_ones_stand_for_each_other_in_new_data(data):
    flags, numbers = data.assign(b=data.z > 50), data.assign(b=1.0 * (data.z > 50))
    for old, new in ((numbers, flags), (flags, numbers)):
        results = fit(old, "y ~ x + b")
        assert_series_equal(results.predict(new), results.fittedvalues)
    with pytest.raises(bbe.DataError, match="'b' held booleans"):
        results.predict(data.assign(b=2))
