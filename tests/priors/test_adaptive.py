"""The adaptive prior against a dense enumeration of its definition, and on awkward designs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit, logsumexp

import bbeformula as bbe
from bbeformula.priors.base import Context
from bbeformula.sampling.lattice import Lattice
from bbeformula.splines import Margin, Smooth
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

HALF_CAUCHY_SQUARED = stats.betaprime(0.5, 0.5)


def nodes(largest_tau, b=1.0):
    """Gauss's rule in logit(tau), for a Beta(1, b) tau; the trapezoid rule in log(lambda)."""
    places, weights = np.polynomial.legendre.leggauss(24)
    tau = expit(np.interp(places, [-1, 1], logit([1e-4, largest_tau])))
    lambdas = np.exp(np.arange(-16, 16, 0.6))
    of_tau = weights * tau * (1 - tau) * stats.beta(1, b).pdf(tau)
    of_lambda = HALF_CAUCHY_SQUARED.logpdf(lambdas) + np.log(lambdas)
    log_weights = np.add.outer(np.log(of_tau / of_tau.sum()), of_lambda)
    return tau.repeat(len(lambdas)), np.tile(lambdas, len(tau)), log_weights.ravel()


def family(name, order=2):
    return {key: float(key == name) for key in ("zero", "linear", "flexible")} | {"order": order}


def weighed(atoms, probability):
    """Rescale atoms so that they have this prior probability in all."""
    total = logsumexp(np.concatenate([each.log_weights for each in atoms]))
    for each in atoms:
        each.log_weights = each.log_weights - total + np.log(probability)
    return atoms


def zero_and_linear(x, by=None):
    lambdas, rows = np.exp(np.arange(-16, 16.1, 0.5)), len(x) if by is None else (by != 0).sum()
    nodes = np.ones(len(lambdas)), lambdas, HALF_CAUCHY_SQUARED.logpdf(lambdas) + np.log(lambdas)
    for k, name, basis in [(1, "zero", x[:, :1]), (2, "linear", np.c_[x[:, :1], x])]:
        flat = np.zeros((basis.shape[1],) * 2)
        values = {"k": k, **family(name)}
        yield from weighed(
            [dense.blended(dense.centred(basis, by), flat, rows, nodes, 0, values)], 1
        )


def papers(x, cap):
    sizes = itertools.product(range(4, cap + 1), repeat=x.shape[1])
    atoms = dense.penalty_induced(x, sizes, step=0.5)
    for each in atoms:
        each.values |= family("paper")
    return weighed(atoms, 1)


def flexible_curves(x, cells, probability, by=None, degree=3, placements=(0, 0.75, 1)):
    own = x if by is None else x[by != 0]
    distinct = np.unique(own)
    unit, gaps = (distinct - distinct[0]) / np.ptp(distinct), len(distinct) - 1
    shapes = list(itertools.product([2, 1] if degree == 1 else [2], placements))
    for order, moved in shapes:
        atoms, levels = [], (1 - moved) * unit + moved * np.linspace(0, 1, gaps + 1)
        for k in np.add(cells, degree):
            equal = np.linspace(0, 1, k - degree + 1)
            knots = np.pad(np.interp(equal, levels, distinct), degree, "edge")
            places = np.convolve(np.pad(equal, degree - 1, "edge"), np.ones(degree), "valid")
            places, slopes = places / degree, np.eye(k)
            for _ in range(order):
                widths, places = np.diff(places)[:, None], (places[1:] + places[:-1]) / 2
                slopes = np.diff(slopes, axis=0) / widths
            roughness = slopes.T @ (widths * slopes) / {1: 6, 2: 420}[order]
            columns = dense.centred(BSpline(knots, np.eye(k), degree)(x), by)
            values = {"k": k, **family("flexible", order)}
            of_size = nodes(max(0.9, 1 - 420 / (np.pi * (k - 1) / 2) ** 4), 0.5)
            atoms.append(
                dense.blended(columns, roughness, len(own), of_size, -2 * np.log(k), values)
            )
        yield from weighed(atoms, probability / len(shapes))


def flexible_surfaces(x, probability):
    atoms = []
    for k, w in itertools.product(itertools.product([4, 6], repeat=2), [0, 0.1, 1]):
        thin_plate = dense.penalty(k) + 2 * dense.differences(k, (1, 1))
        roughness = (1 - w) * thin_plate + w * dense.penalty(k, 1)
        columns, values = (
            dense.centred(dense.design(x, k)),
            {"k": k[0], **family("flexible", 2 - w)},
        )
        atoms.append(
            dense.blended(columns, roughness, len(x), nodes(0.9), -2 * np.log(np.prod(k)), values)
        )
    return weighed(atoms, probability)


def check(term, data, atoms, linear=None):
    linear = np.ones((len(data), 1)) if linear is None else linear
    exact = dense.posterior(data["y"].to_numpy(), linear, atoms)
    assert min(exact[0, name] for name in ("zero", "linear", "flexible")) > 0.01
    results = bbe.fit(f"y ~ {term}", data, prior="adaptive", draws=3_000)
    label = results.draws.filter(like=".tau").columns[0].removesuffix(".tau")
    columns = {(0, name): results.draws[f"{label}.{name}"] for name in family("")}
    if exact[0, "order"] == pytest.approx(2):  # a constant has no standard error
        assert (columns.pop((0, "order")) == 2).all()
    dense.assert_agrees(
        results, data, exact, columns | dense.smooth_columns(results, 0, label, "x")
    )


def test_a_curve_on_even_rows():
    rng = np.random.default_rng(1)
    x = rng.random((120, 1))
    data = pd.DataFrame({"x": x[:, 0], "y": 0.3 * np.sin(5 * x[:, 0]) + rng.normal(0, 0.5, 120)})
    atoms = [*zero_and_linear(x), *papers(x, 12), *flexible_curves(x[:, 0], [2, 4, 8, 9], 1)]
    check("s(x, k_max=12)", data, atoms)


def test_a_curve_on_tied_and_skewed_rows_whatever_its_bounds():
    rng = np.random.default_rng(2)
    x = np.tile(rng.lognormal(size=12), 3)
    data = pd.DataFrame({"x": x, "y": 0.3 * np.log(x) + rng.normal(0, 0.5, 36)})
    atoms = [*zero_and_linear(x[:, None]), *flexible_curves(x, [2, 4, 5], 2)]
    check("s(x, bounds=(-5, 50))", data, atoms)


@pytest.mark.parametrize("degree", [1, 3])
def test_a_curve_on_a_grid_has_equal_knots_and_two_rows_in_each_cell(degree):
    x = np.linspace(0, 1, 44)
    y = 0.28 * np.sin(6 * x) + np.random.default_rng(5).normal(0, 0.5, 44)
    curves = flexible_curves(x, [2, 4, 8, 16, 22], 2, degree=degree, placements=[0])
    data = pd.DataFrame({"x": x, "y": y})
    check(f"s(x, degree={degree})", data, [*zero_and_linear(x[:, None]), *curves])


def test_a_varying_coefficient_on_the_range_of_its_own_rows():
    rng = np.random.default_rng(3)
    x, z = rng.random((2, 70))
    z = np.where(x < 0.6, z + 0.5, 0)
    z /= np.sqrt(np.mean(z[z != 0] ** 2))
    data = pd.DataFrame({"x": x, "z": z, "y": z * np.sin(4 * x) + rng.normal(0, 0.6, 70)})
    atoms = [*zero_and_linear(x[:, None], z), *flexible_curves(x, [2, 4, 8], 2, z)]
    check("s(x, by=z, k_max=11)", data, atoms, np.c_[np.ones(70), z])


@pytest.mark.parametrize("rows", [60, 240])
def test_a_surface(rows):
    rng = np.random.default_rng(4)
    x = rng.random((rows, 2))
    y = 3 * (np.sin(4 * x[:, 0]) - x[:, 1]) / np.sqrt(rows) + rng.normal(0, 1, rows)
    data = pd.DataFrame({"x": x[:, 0], "z": x[:, 1], "y": y})
    curved = flexible_surfaces(x, 2) if rows < 200 else papers(x, 6) + flexible_surfaces(x, 1)
    check("te(x, z, k_max=6)", data, [*zero_and_linear(x), *curved])


OPTIONS = [{}, {"k": 7}, {"degree": 1}, {"degree": 5}, {"kind": "cr"}, {"kind": "cc"}]


@settings(max_examples=25)
@given(
    options=st.lists(st.sampled_from(OPTIONS), min_size=1, max_size=2),
    rows=st.sampled_from([8, 50, 400]),
    most=st.sampled_from([None, 40]),
    model=st.sampled_from([Context(), Context(has_plain_noise=False, penalised_terms=2)]),
)
def test_the_families_have_their_stated_probabilities(options, rows, most, model):
    margins = tuple(Margin("x", 0.0, 1.0, k_max=12, **each) for each in options)
    x, prior = (
        np.random.default_rng(0).random((rows, len(margins))),
        bbe.Adaptive(max_functions=most),
    )
    lattice = Lattice(prior.families(Smooth("f", margins), x, model), prior)
    structures = np.array(list(itertools.product(*lattice.axes)))
    weights = np.exp([lattice.log_prior_of(tuple(each)) for each in structures.tolist()])
    zero, linear, paper, flexible = np.bincount(structures[:, -1].clip(max=1) + 2, weights)
    assert linear / zero == pytest.approx(1.0 * any(m.kind != "cc" for m in margins))
    assert paper / zero == pytest.approx(1.0 * (rows == 400 and model.has_plain_noise))
    assert (paper + flexible) / zero == pytest.approx(2)


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize(
    ("model", "decay"), [(Context(False, 1), 0), (Context(True, 2), 0), (Context(False, 2), 0.25)]
)
def test_a_smooth_among_others_pays_for_its_splines_unless_the_noise_is_plain(inputs, model, decay):
    x, prior = np.random.default_rng(0).random((400, inputs)), bbe.Adaptive()
    smooth = Smooth("f", (Margin("x", 0.0, 1.0),) * inputs)
    lattice = Lattice(prior.families(smooth, x, model), prior)
    *sizes, shapes = next(each.axes for each in lattice.families if each.axes[-1][0] > 0)
    small, large = (np.array([values[i] for values in sizes]) for i in (0, 2))
    ratio = lattice.log_prior_of((*large, shapes[0])) - lattice.log_prior_of((*small, shapes[0]))
    assert ratio == pytest.approx(2 * np.log(small / large).sum() - decay * (large - small).sum())


@pytest.mark.parametrize(
    "term",
    [
        "s(x, k=9)",
        "s(x, m=3, degree=2)",
        "s(x, degree=1)",
        "s(x, knots='quantile')",
        "s(x, bs='cr')",
        "s(x, bs='cc', bounds=(0, 1))",
        "s(x, domain='data')",
        "te(x, z, bs=('cc', 'bs'), bounds=(0, 1), k_max=8)",
        "te(x, z, domain='data', k_max=8)",
    ],
)
def test_every_option_finds_a_curve_and_leaves_a_null_term_at_zero(term):
    rng = np.random.default_rng(0)
    x, z, noise = *rng.random((2, 200)), rng.normal(0, 0.3, 200)
    truth, data = np.sin(2 * np.pi * x), {"x": x, "z": z}
    curved, null = (
        bbe.fit(f"y ~ {term}", data | {"y": y}, prior="adaptive", draws=200)
        for y in (truth + noise, noise)
    )
    assert np.std(curved.fittedvalues - truth) < 0.1
    assert curved.draws.filter(regex="zero|linear").to_numpy().max() == 0
    assert null.draws.filter(like="zero").to_numpy().mean() > 0.5
    assert not null.record.posterior.notes


def test_null_terms_are_mostly_zero_and_clear_effects_never():
    probabilities = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, z = rng.random((2, 100))
        data = {"x": x, "z": z, "y": 2 * x + rng.normal(size=100)}
        draws = bbe.fit("y ~ s(x) + s(z)", data, prior="adaptive", chains=1, draws=300).draws
        probabilities.append(draws[["s(z).zero", "s(x).zero", "s(x).linear"]].mean())
    null, clear, straight = (np.array(probabilities) > 0.5).mean(axis=0)
    assert null > 0.7 and clear == 0 and straight > 0.7


def test_bands_between_replicated_doses_stay_near_the_data():
    x, grid = np.repeat([0.0, 2, 5, 20, 200], 6), np.linspace(0, 200, 101)
    y = 5 * x / (x + 4) + np.random.default_rng(0).normal(0, 0.2, 30)
    lower, upper = bbe.fit("y ~ s(x)", {"x": x, "y": y}).get_prediction({"x": grid}).conf_int().T
    assert lower.min() > -1 and upper.max() < 10
    assert (upper - lower)[50] > 2 * (upper - lower)[-1]


def test_a_covariate_of_sites_does_not_overshoot():
    rng = np.random.default_rng(3)
    x = np.repeat(rng.random(25), 12)
    y = x + np.repeat(rng.normal(0, 0.5, 25), 12) + rng.normal(0, 0.1, 300)
    fitted = bbe.fit("y ~ s(x)", {"x": x, "y": y}).predict(
        {"x": np.linspace(x.min(), x.max(), 300)}
    )
    assert y.min() - 0.5 < fitted.min() and fitted.max() < y.max() + 0.5


def test_few_precise_rows_do_not_inflate_sigma():
    x = np.linspace(0, 1, 12)
    y = 50 * x**2 + np.random.default_rng(1).normal(0, 0.2, 12)
    sigma = bbe.fit("y ~ s(x)", {"x": x, "y": y}).draws["sigma"]
    assert sigma.quantile(0.025) < 0.2 < sigma.quantile(0.975) < 0.5


def test_many_curves_on_few_rows_do_not_interpolate():
    sigmas = []
    for rng in map(np.random.default_rng, range(4)):
        data = pd.DataFrame(rng.random((25, 4)), columns=list("abcd"))
        data["y"] = 2 * data.a + rng.normal(0, 0.3, 25)
        sigmas.append(bbe.fit("y ~ s(a) + s(b) + s(c) + s(d)", data, chains=1).draws["sigma"])
        assert sigmas[-1].quantile(0.025) < 0.3 < sigmas[-1].quantile(0.975)
    assert np.quantile(sigmas, 0.025) > 0.1


def test_an_effect_is_not_shrunk_into_a_nearly_equal_input():
    slopes = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = rng.random(300)
        z = x + rng.normal(0, 0.05, 300)
        data = {"x": x, "z": z, "y": np.sin(6 * x) + 0.5 * z + rng.normal(0, 0.1, 300)}
        effect = bbe.fit("y ~ s(x) + s(z)", data, prior="adaptive", chains=1).partial_effect("s(z)")
        slopes.append(np.polyfit(effect["z"], effect["mean"], 1)[0])
    standard_error = 0.1 / 0.05 / np.sqrt(4 * 300)
    assert abs(np.mean(slopes) - 0.5) < 2 * standard_error


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_has_corners_only_on_request(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(60)
    data = {"x": x, "y": 2 * expit(25 * (x - 0.4)) + rng.normal(0, 0.2, 60)}

    def largest_jump(term, derivative):
        results = bbe.fit(f"y ~ {term}", data, chains=1, draws=200)
        values = results.partial_effect("s(x)", derivative=derivative, points=4_000)["mean"]
        return values.diff().abs().max() / np.ptp(values)

    assert max(largest_jump("s(x)", 1), largest_jump("s(x)", 2)) < 0.02
    assert largest_jump("s(x, degree=1)", 1) > 0.1


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_thirty_weak_cycles_are_found_unaided(family):
    rng = np.random.default_rng(0)
    x = rng.random(400)
    truth = 1 + 0.7 * np.sin(60 * np.pi * x)
    y = rng.poisson(np.exp(truth)) if family == "poisson" else rng.normal(truth, 0.5)
    results = bbe.fit("y ~ s(x)", {"x": x, "y": y}, family=family, prior="adaptive", draws=50)
    assert np.std(results.predict(which="linear") - truth) < 0.6 * truth.std()
    assert not results.record.posterior.notes


def test_a_curve_at_the_limit_of_its_rows_says_so_and_k_max_lifts_it():
    rng = np.random.default_rng(0)
    x = rng.permutation(np.arange(40) + rng.uniform(-0.3, 0.3, 40)) / 40
    y = np.sin(35 * x) + rng.normal(0, 0.01, 40)
    capped, lifted = (
        bbe.fit(f"y ~ s(x{option})", {"x": x, "y": y}) for option in ("", ", k_max=40")
    )
    assert "cap of 23 functions for x" in str(capped.warnings) and "k_max" in str(capped.warnings)
    assert lifted.scale < capped.scale / 4


def test_values_that_differ_by_rounding_are_one_value():
    x = np.repeat(np.arange(6) / 10, 6)
    y = np.sin(9 * x) + np.random.default_rng(0).normal(0, 0.1, 36)
    jittered = x + np.tile([0, 1e-16], 18)
    exact, rounded = (bbe.fit("y ~ s(x)", {"x": each, "y": y}) for each in (x, jittered))
    assert rounded.draws["s(x).k[x]"].max() == exact.draws["s(x).k[x]"].max() == 8


def test_the_advice_on_a_steep_trend_with_fine_detail_works():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 450)
    detail = gaussian_filter1d(rng.normal(size=510), 4)[30:-30]
    truth = 30 * x**1.5 + 0.1 * detail / detail.std()
    data = {"x": x, "y": truth + rng.normal(0, 0.15, 450)}
    default, advised = (bbe.fit("y ~ s(x)", data, prior=prior) for prior in (None, "adaptive"))
    assert any('Use prior="adaptive"' in text for text in default.warnings)
    assert not advised.warnings
    assert np.std(advised.fittedvalues - truth) < 0.9 * np.std(default.fittedvalues - truth)
