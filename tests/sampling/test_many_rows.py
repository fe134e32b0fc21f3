"""The route through sums, against the samplers that pass over the rows, and exact posteriors."""

import operator
import pickle
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import digamma, expit, polygamma

import bbeformula as bbe
from bbeformula import fitting
from bbeformula.arrays import as_dense
from bbeformula.parallel import Progress
from bbeformula.posterior import MEAN
from bbeformula.priors import Adaptive
from bbeformula.sampling import sample
from bbeformula.sampling.chains import Job
from bbeformula.sampling.many_rows import GaussianRoute
from bbeformula.sampling.planning import Plan
from bbeformula.sampling.problem import Predictor, Problem, SmoothData
from bbeformula.sampling.remainder import Expanded, Kept
from bbeformula.sampling.sums import InMemory
from bbeformula.sampling.tuning import TUNING
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.marginal_basis import marginal_basis
from tests.dense import LIMIT, standard_errors

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains have not", "ignore::bbeformula.PriorWarning"
)


class Thirds:
    """Partitions that count their passes, and send each function through a pickle."""

    def __init__(self, problem):
        self.problem, self.count, self.passes = problem, len(problem.y), 0

    def total(self, function, label):
        self.passes += 1
        function, parts = pickle.loads(pickle.dumps(function)), np.array_split(range(self.count), 3)
        return reduce(operator.add, (function(self.problem.take(rows)) for rows in parts))


def fit_partitions(formula, data, **options):
    """Fit with every third row, and the extremes, as the sample. Return the passes too."""
    made = []

    def split(problem, **options):
        rows = [np.arange(0, len(problem.y), 3)]
        for term in problem.predictors[MEAN].smooths:
            own = np.arange(len(term.x)) if term.by is None else np.flatnonzero(term.by)
            rows += [own[term.x[own].argmin(axis=0)], own[term.x[own].argmax(axis=0)]]
        made.append(Thirds(problem))
        some = problem.take(np.unique(np.concatenate(rows)))
        return sample(replace(some, partitions=made[0]), **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "sample", split)
        return bbe.fit(formula, data, **{"seed": 1} | options), made[0].passes


def simulate(rows):
    """The factor is sorted, so that partitions lack levels."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.random(rows) for name in "xz"})
    data = data.assign(f=np.sort(rng.choice(list("abc"), rows)), w=rng.uniform(0.5, 2, rows))
    data = data.assign(g=rng.integers(12, size=rows), h=rng.integers(5, size=rows))
    eta = np.sin(2 * np.pi * data.x) + data.z * (data.f == "a") + (data.x - 0.5) * data.z
    return data.assign(eta=eta + rng.normal(0, 0.2, 12)[data.g]), rng


def assert_alike(results, reference, data):
    """Compare means and variances of the fit, the linear coefficients and the parameters."""

    def series(each):
        fits = each.predict_draws(data.iloc[:: len(data) // 6], which="linear").T
        posterior = each.record.posterior
        return [*fits, *posterior.beta.T, *(x for _, x in sorted(posterior.parameters.items()))]

    errors = []
    for ours, theirs in zip(series(results), series(reference), strict=True):
        for a, b in [(ours, theirs), ((ours - ours.mean()) ** 2, (theirs - theirs.mean()) ** 2)]:
            if np.ptp(b):  # each is within so many of its own standard errors of the other
                both = standard_errors(a, b.mean()), standard_errors(b, a.mean())
                errors.append(np.prod(both) / np.hypot(*both) if all(both) else 0.0)
    assert errors and max(errors) < LIMIT


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from([("bs", 1), ("bs", 2), ("bs", 3), ("cr", 3), ("cc", 3)]), st.data())
def test_sums_are_those_of_the_rounded_bases(splines, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    x, by, weights = rng.beta(1, 2, (400, 3)), rng.normal(size=400), rng.uniform(1, 2, 400)
    margin = Margin("x", 0.0, 1.0, *splines)
    curve = SmoothData(Smooth("curve", (margin,)), x[:, :1], by, Adaptive())
    small = replace(margin, k_max=12)
    surface = SmoothData(Smooth("surface", (margin, small)), x[:, 1:], None, Adaptive())
    mean = Predictor(np.column_stack([np.ones(400), by]), (curve, surface))
    problem = Problem(rng.normal(size=400), {MEAN: mean}, weights)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TUNING, "grid_cells", (64, 16))
        route = GaussianRoute(problem, InMemory(problem), Job(1, 1, 1, Progress()), rng)
        patch.setattr(Plan, "survey", lambda plan: None)
        model = route.plan().model

    designs, bases = [], []
    for term, own in zip(model.terms, mean.smooths, strict=True):
        family = data.draw(st.sampled_from([each for each in term.lattice.families if each.curved]))
        *sizes, shape = (data.draw(st.sampled_from(values.tolist())) for values in family.axes)
        design = (np.ones(400) if own.by is None else by / term.by_scale)[:, None]
        for axis, (rounded, size) in enumerate(zip(family.margins(sizes), sizes, strict=True)):
            basis, grid = marginal_basis(rounded, size), family.grids[axis]
            unrounded = marginal_basis(super(type(family), family).margins(sizes)[axis], size)
            assert abs(basis.breaks - unrounded.breaks).max() <= np.diff(grid).max()
            values = np.zeros((400, size))
            functions, pieces = basis.rows(rounded.to_unit(own.x[:, axis]))
            np.add.at(values, (np.arange(400)[:, None], functions), pieces)
            design = (design[:, :, None] * values[:, None]).reshape(400, -1)
        bases.append(term.basis((*sizes, shape)))
        designs.append(design[:, bases[-1].positions.ravel().argsort()])
        gram = as_dense(term.sums((*sizes, shape), model.rows)[0])
        expected = designs[-1].T * weights @ designs[-1] / weights.mean()
        np.testing.assert_allclose(gram, expected, atol=1e-9)
    cross = model.rows.cross(bases[0].root, bases[1].root)
    cross = cross if bases[0].transform is None else bases[0].transform @ cross
    np.testing.assert_allclose(
        cross, designs[0].T * weights @ designs[1] / weights.mean(), atol=1e-9
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x, bs='cc') + s(z, by=f) + f + re(g) + re(h) + offset(w)", {"weights": "w"}),
        ("y ~ s(x) + s(z) + ti(x, z)", {}),
        ("y ~ te(x, z, domain='data', k_max=9)", {"prior": "penalty-induced"}),
        ("y ~ s(x, by=f) + re(f)", {"prior": "pspline"}),
        ("y ~ x + f", {"kappa": 30.0}),
    ],
)
def test_one_pass_gives_the_gaussian_posterior(formula, options):
    data, rng = simulate(3_000)
    data["y"] = 1e3 + data.eta + rng.normal(size=len(data))
    options = {"draws": 400, **options}
    results, passes = fit_partitions(formula, data, **options)
    assert passes == 1
    assert_alike(results, bbe.fit(formula, data, seed=2, **options), data)


RESPONSES = {
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negative-binomial": lambda eta, rng: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
    "gamma": lambda eta, rng: rng.gamma(3, np.exp(eta) / 3),
    "student-t": lambda eta, rng: 500 + 30 * (eta + rng.standard_t(4, len(eta))),
    "beta": lambda eta, rng: rng.beta(10 * expit(eta), 10 * expit(-eta)),
    "beta-binomial": lambda eta, rng: rng.binomial(8, rng.beta(3, 3 * np.exp(-eta))) / 8,
    "ordinal": lambda eta, rng: np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0, 2]),
    "tweedie": lambda eta, rng: rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
}


@pytest.mark.parametrize("family", RESPONSES)
def test_each_family_agrees_with_the_step_by_step_sampler(family):
    data, rng = simulate(1_200)
    data = data.assign(y=RESPONSES[family](data.x.to_numpy(), rng), trials=8)
    data["share"] = data.w / 2
    weights = {"beta-binomial": "trials", "student-t": "w", "poisson": "share"}.get(family)
    options = {"family": family, "weights": weights, "draws": 400}
    results, _ = fit_partitions("y ~ x + offset(I(z / 9))", data, **options)
    assert "efficient" in results.record.posterior.route
    assert_alike(results, bbe.fit("y ~ x + offset(I(z / 9))", data, seed=2, **options), data)


def test_curves_of_rare_events_agree_with_the_step_by_step_sampler(monkeypatch, tmp_path):
    data, rng = simulate(TUNING.many_rows)
    data["y"] = rng.binomial(1, expit(data.eta - 4.5))  # about 550 events
    results = bbe.fit("y ~ s(x) + s(z) + re(g)", data, family="binomial", seed=1)
    results.save(tmp_path / "fit.bbe")
    for each in (results, bbe.load(tmp_path / "fit.bbe")):
        assert "% efficient" in str(each.summary())
    monkeypatch.setattr(TUNING, "many_rows", 10**9)
    reference = bbe.fit("y ~ s(x) + s(z) + re(g)", data, family="binomial", seed=2, draws=300)
    assert not reference.record.posterior.route
    assert_alike(results, reference, data)


def test_the_weights_mend_the_skew_that_the_quadratic_lacks():
    """After 20 events, the log of a Poisson mean is that of a gamma variable."""
    data = {"y": np.arange(20_000) % 1_000 == 0}
    results, passes = fit_partitions("I(1 * y) ~ 1", data, family="poisson", draws=5_000)
    assert passes == fit_partitions("I(1 * y) ~ 1", data, family="poisson", draws=50)[1]
    draws = results.record.posterior.beta[:, 0] + np.log(20_000)
    assert standard_errors(draws, digamma(20)) < LIMIT < standard_errors(draws, np.log(20))
    assert standard_errors((draws - digamma(20)) ** 2, polygamma(1, 20)) < LIMIT


def test_merged_priority_samples_estimate_a_total_and_its_variance(monkeypatch):
    monkeypatch.setattr(TUNING, "kept_rows", (10, 40))
    rng = np.random.default_rng(0)
    values = rng.standard_t(3, 300)
    score, errors, variances = abs(values) + 0.5, [], []
    for _ in range(300):
        priority = score / rng.random(300)
        rows = Expanded(*[values] * 6)
        kept = reduce(
            operator.add,
            (
                Kept(rows.take(own), sparse.csr_array((100, 1)), score[own], priority[own])
                for own in np.arange(300).reshape(3, -1)
            ),
        )
        weights = kept.weights(30)
        errors.append(kept.rows.y[:30] @ weights - values.sum())
        variances.append(kept.rows.y[:30] ** 2 @ (weights * (weights - 1)))
    for series in (np.array(errors), np.array(errors) ** 2 - variances):
        assert abs(series.mean()) < LIMIT * series.std() / np.sqrt(300)


def with_levels_of_two_events():
    data, rng = simulate(3_000)
    data["y"], rare = rng.poisson(0.3, len(data)), np.arange(0, 600, 3)
    data.loc[rare, ["f", "y"]] = pd.DataFrame({"f": list("defghijklm") * 20, "y": 0}, index=rare)
    data.loc[rare[:20], "y"] = 1
    return data


def test_rare_levels_in_memory_fall_back_to_the_step_by_step_sampler(monkeypatch):
    monkeypatch.setattr(TUNING, "many_rows", 1_000)
    data = with_levels_of_two_events()
    results = bbe.fit("y ~ 0 + f", data, family="poisson", seed=1)
    assert not results.record.posterior.route
    assert standard_errors(results.record.posterior.beta[:, -1], digamma(2) - np.log(20)) < LIMIT


def test_rare_levels_on_partitions_warn_until_they_are_merged():
    data = with_levels_of_two_events()
    with pytest.warns(bbe.BBEWarning, match="normal approximation.*Merge"):
        results, _ = fit_partitions("y ~ 0 + f", data, family="poisson")
    assert "uncorrected" in str(results.summary())
    data["f"] = data.f.where(data.f < "d", "d")
    assert not fit_partitions("y ~ 0 + f", data, family="poisson")[0].record.notes


def test_a_grid_is_refined_for_waves_that_it_cannot_show(monkeypatch):
    monkeypatch.setattr(TUNING, "grid_cells", (64,))
    data, rng = simulate(6_000)
    truth = np.sin(250 * data.x)
    results, passes = fit_partitions("y ~ s(x)", data.assign(y=rng.normal(truth, 0.5)), draws=100)
    assert passes > 1
    assert np.std(results.predict(data) - truth) < 0.2


def test_a_grid_that_cannot_be_refined_warns_until_k_is_given(monkeypatch):
    monkeypatch.setattr(TUNING, "summed_entries", (1_000, 1_000))
    data, rng = simulate(3_000)
    truth = np.sin(400 * data.x)
    data["y"] = rng.normal(truth, 0.1)
    with pytest.warns(bbe.BBEWarning) as caught:
        fit_partitions("y ~ s(x)", data, draws=100)
    assert any("Give it a larger k" in str(each.message) for each in caught)
    results, _ = fit_partitions("y ~ s(x, k=400)", data, draws=100)
    assert np.std(results.predict(data) - truth) < 0.05


def test_an_exact_fit_is_refused_as_in_memory():
    data, _ = simulate(600)
    with pytest.raises(bbe.DataError, match="exact function of the linear terms"):
        fit_partitions("y ~ x + s(z)", data.assign(y=3 * data.x))


def test_a_curve_whose_first_knot_matters_is_the_one_in_memory():
    data, rng = simulate(6_000)
    data["z"], data["y"] = np.exp(5 * data.x), rng.normal(np.sin(6 * data.x), 0.2)
    options = {"prior": "penalty-induced", "draws": 500}
    fits = bbe.fit("y ~ s(z)", data, **options), fit_partitions("y ~ s(z)", data, **options)[0]
    first, second = (np.asarray(each.predict_draws(data.head(8))).T for each in fits)
    for one, other in zip(first, second, strict=True):
        assert standard_errors(one - other, 0.0) < LIMIT
