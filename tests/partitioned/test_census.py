"""What is learned from the partitions is what all their rows in memory give."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bbeformula as bbe
from bbeformula.fitting import _Partitions, as_problem
from bbeformula.partitioned import census
from tests.partitioned.frames import awkward, cut, from_parts, simulate, unreadable

DATA = simulate(6_000)


def learn(formula, data, **options):
    return bbe.BBEModel.from_formula(formula, data, **options).specification


def sums(problem):
    """Sums that change if any row, level or column is encoded otherwise."""
    (terms,), weights = problem.predictors.values(), problem.weights_or_ones
    columns = [problem.y, terms.offset_or_zeros, terms.linear]
    for term in (*terms.smooths, *terms.groups):
        columns += [getattr(term, "x", None), getattr(term, "codes", None), term.by]
    matrix = np.column_stack([x for x in columns if x is not None])
    return matrix.T * weights @ matrix


def assert_same_model(formula, data, frame, **options):
    ours, theirs = learn(formula, frame, **options), learn(formula, data, **options)
    assert ours.data.counts.is_sample
    assert ours.data.counts[:3] == theirs.data.counts[:3]
    assert ours.design.linear_names == theirs.design.linear_names
    assert ours.design.family == theirs.design.family
    assert [(x.smooth, x.prior) for x in ours.design.smooths] == [
        (x.smooth, x.prior) for x in theirs.design.smooths
    ]
    np.testing.assert_equal(dict(ours.level_limits), dict(theirs.level_limits))
    total = _Partitions(ours).total(sums, "Test")
    np.testing.assert_allclose(total, sums(as_problem(theirs)), rtol=1e-9, atol=1e-7)
    return ours


@settings(max_examples=5, phases=[Phase.generate])
@given(st.lists(st.integers(0, len(DATA)), max_size=6), st.sampled_from(["x", "g", "site", "y"]))
def test_any_partitions_give_the_model_in_memory(bounds, order):
    data = DATA.assign(x=DATA.x.mask(DATA.x < 0.05), w=DATA.w.mask(DATA.site == 3, 0))
    data["z"] *= np.where(DATA.g == "c", 0.3, 1)
    formula = "y ~ s(np.sqrt(x)) + s(z, by=g) + u:g + re(site:g) + re(site, by=u) + offset(t)"
    assert_same_model(formula, data, cut(data.sort_values(order), *sorted(bounds)), weights="w")


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ scale(u) + I(center(x) ** 2) + re(site, by=center(z)) + standardize(t)", "gaussian"),
        ("cbind(hits, w + 5 - hits) ~ te(x, z) + C(w)", "beta-binomial"),
        ("C(np.where(event, 'yes', 'no')) ~ s(x, by=u) + ti(x, z)", "binomial"),
        ("grade ~ s(x)", "ordinal"),
    ],
)
def test_responses_and_transforms(formula, family):
    assert_same_model(formula, DATA, awkward(DATA), family=family)


def test_a_basis_spans_all_rows():
    model = learn("y ~ bs(x * z, df=4) + poly(u, 2)", awkward(DATA))
    assert np.isfinite(_Partitions(model).total(sums, "Test")).all()


def test_types_may_differ_by_partition():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta((DATA.x * 900).round(), "D")
    data = DATA.assign(day=days.dt.strftime("%Y-%m-%d")).sort_values("g", ascending=False)
    parts = [data.iloc[at : at + 1500].astype({"g": "category"}) for at in range(0, 6000, 1500)]
    parts[1] = parts[1].astype({"site": float, "w": "Int8"})
    assert_same_model("y ~ s(day) + g + w + re(site)", data, from_parts(parts))


def test_the_sample_has_what_is_rare():
    data = DATA.assign(event=0, flag=0.0, dose=0.0, w=1.0)
    data.loc[[10, 2000, 3000, 4000, 5000], "event"] = 1
    data.loc[[10, 11], "flag"] = 1
    data.loc[[20, 21, 22], "dose"] = 1, 2, 3
    data.loc[[3000, 30], "g"], data.loc[40, "site"], data.loc[50, "w"] = "d", 99, 0.5
    data.loc[[2000, 4000, 5000], "g"] = "a", "b", "c"
    formula, options = (
        "event ~ s(dose) + flag + g + re(site)",
        {"family": "binomial", "weights": "w"},
    )
    assert assert_same_model(formula, data, awkward(data), **options).rows.y.sum() == 5


def test_the_sample_does_not_grow_and_stands_for_all_rows(monkeypatch):
    monkeypatch.setattr(census, "SAMPLE_ROWS", 4_000)
    data = simulate(100_000, seed=1).assign(event=lambda d: d.event * (d.u < 0.005))
    model = learn("event ~ s(x) + re(site)", awkward(data), family="binomial")
    sample = model.data
    assert len(model.rows) < 4_400
    assert sample.stands_for.sum() == pytest.approx(len(data), rel=4 / np.sqrt(4_000))
    assert sample.stands_for @ model.rows.y == pytest.approx(data.event.sum(), rel=4 / np.sqrt(100))
    assert model.rows.y[sample.is_typical].mean() < 3 * data.event.mean() < model.rows.y.mean()


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("x", np.inf, {}, "In one partition: x is infinite"),
        ("x", "n/a", {}, "'x' holds numbers"),
        ("x", np.nan, {"missing": "raise"}, "missing in 1 of 1 rows: 'x'"),
        ("t", 0.0, {}, r"np.log\(t\) is infinite"),
        ("w", -1.0, {"weights": "w"}, "'w' is negative"),
        ("count", 1.5, {}, "'count' is not a whole number.*in a sample of"),
        ("count", -9.0, {}, "'count' is negative"),
    ],
)
def test_one_bad_value_is_named(column, value, options, message):
    bad = DATA.iloc[[3000]].assign(**{column: value})
    frame = from_parts([DATA.iloc[:3000], bad, DATA.iloc[3001:]])
    with pytest.raises(bbe.DataError, match=message):
        learn("count ~ s(x) + offset(np.log(t))", frame, family="poisson", **options)


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("y ~ x", cut(DATA.iloc[:0], 0), "no rows"),
        ("y ~ x", cut(DATA.assign(x=np.nan), 10), "6,000 lack a value"),
        ("y ~ C(x)", cut(DATA, 10), r"C\(x\) has more than 2,000 levels"),
        ("y ~ I(x - x.mean())", cut(DATA, 10), "Compute the constant first"),
        ("y ~ I(x.rank())", cut(DATA, 10), "depends on other rows"),
    ],
)
def test_what_cannot_be_learned(formula, frame, message):
    with pytest.raises(bbe.BBEError, match=message):
        learn(formula, frame)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x) + ar(t)", {}, r"ar\(t\) cannot"),
        ("y ~ s(x)", {"sigma": "~ z"}, "sigma= cannot"),
        ("y ~ s(x)", {"sampler": "paper"}, "paper"),
        ('y ~ s(x, site, bs="fs")', {}, r"s\(x, site\) cannot"),
        ("y ~ s(x)", {"weights": DATA.w}, "name of a column"),
        ("y ~ s(x)", {"weights": "v"}, "no column 'v'"),
        ("y ~ s(xx)", {}, "no column 'xx'"),
    ],
)
def test_refusals_come_before_any_pass(formula, options, message):
    with pytest.raises(bbe.BBEError, match=message):
        bbe.fit(formula, unreadable(DATA), **options)


def test_rows_that_change_between_passes_are_noticed(tmp_path):
    import dask.dataframe as dd

    DATA.to_csv(path := tmp_path / "rows.csv", index=False)
    model = learn("y ~ x", dd.read_csv(path, blocksize=None))
    DATA.iloc[:5000].to_csv(path, index=False)
    with pytest.raises(bbe.DataError, match="had 6,000 rows to use, and now has 5,000"):
        _Partitions(model).total(sums, "Test")
