"""Correlated, uneven and heavy-tailed noise, against posteriors that are written out."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp, softmax

import bbeformula as bbe
from bbeformula.sampling.adaptation import Sampler
from tests import dense, importance
from tests.dense import LIMIT, standard_errors

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

TAU = 0.5
LAMBDAS = np.exp(np.arange(-9, 4, 0.7))
PRIOR = bbe.PenaltyInduced(tau=TAU)


def spread(y, linear, weights):
    """The scale of the terms' priors: that of the residuals of Huber's regression."""
    root = np.sqrt(weights / weights.mean())
    return sm.RLM(root * y, root[:, None] * linear, sm.robust.norms.HuberT(2)).fit().scale


def curve(x, size):
    """The centred basis, and its precision at each of LAMBDAS for a scale of one."""
    nodes = np.full_like(LAMBDAS, TAU), LAMBDAS, np.log(LAMBDAS) - 0.32 * LAMBDAS
    columns, log_prior = dense.centred(dense.design(x, (size,))), dense.log_size_prior((size,))
    return dense.blended(columns, dense.penalty((size,)), len(x), nodes, log_prior, {"k": size})


def series(times, rho, count=1, weighted=False, unrelated=False):
    """Series at the same times, one after another, with a curve in x."""
    rng, rows = np.random.default_rng(2), count * len(times)
    root = np.linalg.cholesky(rho ** abs(np.subtract.outer(times, times)))
    frame = pd.DataFrame({"t": np.tile(times, count), "g": np.arange(rows) // len(times)})
    frame["x"] = rng.random(rows) if unrelated else frame.t / frame.t.max()
    frame["w"] = rng.uniform(1, 9, rows) if weighted else 1.0
    noise = (rng.normal(size=(count, len(times))) @ root.T).ravel() / np.sqrt(frame.w)
    return frame.assign(y=10 + 3 * np.sin(4 * frame.x) + 2 * noise)


def exact_series(data, times, rhos, sigmas):
    """Sum over rho, sigma, the basis and lambda, with each series' dense correlation matrix."""
    y, root_weights = data.y.to_numpy(), np.sqrt(data.w.to_numpy())
    scale = spread(y, np.ones((len(y), 1)), data.w.to_numpy())
    lags, median = (
        abs(np.subtract.outer(times, times)),
        np.quantile(np.diff(times), 0.5, method="lower"),
    )
    logs, found = [], []
    for atoms, rho in itertools.product([curve(data.x.to_numpy(), k) for k in (4, 5)], rhos):
        root, columns = np.linalg.cholesky(rho**lags), np.c_[np.ones(len(y)), atoms.columns]
        table = (root_weights[:, None] * np.c_[columns, y]).reshape(
            -1, len(times), columns.shape[1] + 1
        )
        white = solve_triangular(root, np.hstack(table), lower=True).reshape(-1, table.shape[2])
        sums = np.multiply.outer(sigmas**-2, white.T @ white)[:, None]
        prior = np.pad(atoms.precisions, ((0, 0), (1, 0), (1, 0))) / scale**2
        precisions, products = sums[..., :-1, :-1] + prior, sums[..., :-1, -1:]
        means = np.linalg.solve(precisions, products)
        squares = sums[..., -1, -1] - (means * products).sum(axis=(2, 3))
        of_term = np.linalg.slogdet(prior[:, 1:, 1:])[1] - np.linalg.slogdet(precisions)[1]
        of_rho = np.log((1 - rho ** (2 * median)) ** 2 * abs(rho) ** (median - 1))
        of_rho -= len(table) * np.log(root.diagonal()).sum()
        of_sigma = (1 - len(y)) * np.log(sigmas)[:, None]
        logs.append(atoms.log_weights + of_rho + of_sigma + (of_term - squares) / 2)
        fit = means[..., 0] @ columns[0]
        square = fit**2 + np.linalg.solve(precisions, columns[0]) @ columns[0]
        values = (
            rho,
            rho**2,
            np.log(sigmas)[:, None],
            atoms.values["k"],
            np.log(LAMBDAS),
            fit,
            square,
        )
        found.append(np.stack(np.broadcast_arrays(*values), axis=-1))
    return np.tensordot(softmax(logs), found, 3)


def assert_series_agrees(data, times, rhos, sigmas):
    term = "ar(t, by=g)" if data.g.any() else "ar(t)"
    shuffled = data.sample(frac=1, random_state=0)
    results = bbe.fit(f"y ~ s(x, k_max=5) + {term}", shuffled, weights="w", prior=PRIOR)
    draws, fit = results.draws, results.predict_draws(data.head(1))[:, 0]
    rho, sigma, size, lambda_ = (
        draws[x] for x in (f"{term}.rho", "sigma", "s(x).k[x]", "s(x).lambda")
    )
    ours = rho, rho**2, np.log(sigma), size, np.log(lambda_), fit, fit**2
    pairs = zip(ours, exact_series(data, times, rhos, sigmas), strict=True)
    errors = [standard_errors(*pair, least_sd=1e-3) for pair in pairs]
    assert max(errors) < LIMIT, np.round(errors, 1)
    assert results.diagnostics["ess_bulk"].min() > 400


STEPS = np.arange(70)
GAPS = np.sort(np.random.default_rng(0).choice(90, 70, replace=False))
UNEVEN = np.random.default_rng(0).uniform(0.1, 2.5, 70).cumsum()


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (STEPS, {"rho": 0.7}),
        (GAPS, {"rho": -0.6}),
        (UNEVEN, {"rho": 0.6, "weighted": True}),
        (GAPS[:25], {"rho": 0.7, "count": 3, "weighted": True, "unrelated": True}),
    ],
    ids=["plain", "negative with gaps", "uneven steps", "three series of an unrelated input"],
)
def test_autoregression(times, options):
    rhos = np.arange(0.01 if times is UNEVEN else -0.99, 1, 0.02)
    assert_series_agrees(series(times, **options), times, rhos, np.geomspace(0.8, 12, 45))


def test_autoregression_over_more_rows_than_one_pass_holds():
    times, rhos = np.arange(150), np.linspace(0.85, 0.94, 31)
    data = series(times, 0.9, count=30, unrelated=True)
    assert_series_agrees(data, times, rhos, np.geomspace(1.6, 2.5, 61))


def log_normal(residuals, log_sigma):
    return -log_sigma - (residuals / np.exp(log_sigma)) ** 2 / 2


def log_student(residuals, log_sigma, df):
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df) / 2 - log_sigma
    return constant - (df + 1) / 2 * np.log1p((residuals / np.exp(log_sigma)) ** 2 / df)


def log_curve_prior(atoms, coefficients):
    squares = np.einsum(
        "pi,nij,pj->pn", coefficients, atoms.precisions, coefficients, optimize=True
    )
    return logsumexp(
        atoms.log_weights + (np.linalg.slogdet(atoms.precisions)[1] - squares) / 2, axis=1
    )


def take_exact_steps(monkeypatch):
    """From the start, let the terms of the mean also move under the noise as it is."""
    adapt = Sampler._adapt

    def adapt_and_switch_on(self):
        self._take_exact_steps(np.ones(self._model.linear + 2, bool))
        assert self.steps.exact_rate.any()
        return adapt(self)

    monkeypatch.setattr(Sampler, "_adapt", adapt_and_switch_on)


@pytest.mark.parametrize("exact_steps", [False, True])
@pytest.mark.parametrize(
    ("family", "sigma"),
    [("student-t", None), ("gaussian", "~ g + s(z, k=4)"), ("student-t", "~ g + s(z, k=4)")],
)
def test_heavy_tails_and_a_formula_for_sigma(family, sigma, exact_steps, monkeypatch):
    if exact_steps:
        take_exact_steps(monkeypatch)
    rng, rows, is_student = np.random.default_rng(4), 90, family == "student-t"
    x, z, w, g = rng.random(rows), rng.random(rows), rng.uniform(1, 5, rows), np.arange(rows) % 2
    noise = rng.standard_t(3, rows) if is_student else rng.normal(size=rows)
    y = 50 + 9 * np.sin(4 * x) + 5 * np.exp(bool(sigma) * (2 * z**2 - g)) * noise / np.sqrt(w)
    data = pd.DataFrame({"x": x, "z": z, "g": g, "w": w, "y": y})
    results = bbe.fit("y ~ s(x, k=4)", data, family=family, sigma=sigma, weights="w", prior=PRIOR)

    of_mean, of_sigma, ones = curve(x, 4), curve(z, 4), np.ones((rows, 1))
    scale = spread(y, ones, w)
    columns = np.c_[ones, g, of_sigma.columns] if sigma else ones

    def parts(values):
        mean = values[:, :1] + values[:, 1:4] @ of_mean.columns.T
        return mean, values[:, 4 : 4 + columns.shape[1]] @ columns.T, 1 + np.exp(values[:, -1:])

    def log_posterior(values):
        mean, log_sigma, df = parts(values)
        total = log_curve_prior(of_mean, values[:, 1:4] / scale)
        total -= logsumexp(-2 * log_sigma, axis=1) / 2
        if sigma:
            total += log_curve_prior(of_sigma, values[:, 6:9])
        given = y - mean, log_sigma - np.log(w) / 2
        if not is_student:
            return total + log_normal(*given).sum(axis=1)
        total += stats.gamma(2, scale=10).logpdf(df[:, 0]) + values[:, -1]
        return total + log_student(*given, df).sum(axis=1)

    start = np.r_[50, 1, 1, 1, 2, np.full(columns.shape[1] - 1 + is_student, 0.3)]
    sample = importance.sample(log_posterior, start)
    mean, log_sigma, df = parts(sample.values)
    ours = [results.predict_draws(data.head(4)), np.log(results.draws["sigma"])]
    theirs = [mean[:, :4], log_sigma.mean(axis=1)]
    if sigma:
        ours.append(results.draws[["sigma:Intercept", "sigma:g"]])
        theirs.append(sample.values[:, 4:6])
        effect = results.partial_effect("sigma:s(z)", data.head(4))
        exact = sample.weights @ sample.values[:, 6:9] @ of_sigma.columns[:4].T
        error = effect["mean_se"] / np.sqrt(results.diagnostics["ess_bulk"].min())
        assert (abs(effect["mean"] - exact) < LIMIT * error).all()
    if is_student:
        ours.append(np.log(results.draws["df"]))
        theirs.append(np.log(df))
    sample.assert_agrees(np.column_stack(ours), np.column_stack(theirs))


@pytest.mark.parametrize("family", ["gaussian", "student-t"])
def test_exact_steps_keep_the_posterior_of_free_bases_and_pooled_curves(family, monkeypatch):
    rng, g = np.random.default_rng(1), np.arange(160) % 5
    x, z = rng.random((2, len(g)))
    y = np.sin(6 * z) + np.sin(3 * x + g) + 0.3 * np.exp(z) * rng.standard_t(6, len(g))
    data = pd.DataFrame({"x": x, "z": z, "g": g, "y": y})

    def draws():
        results = bbe.fit('y ~ s(z) + s(x, g, bs="fs")', data, family=family, sigma="~ z")
        names = ["s(z).k[z]", "s(z).lambda", "s(x, g).k[x]", "s(x, g).sd", "sigma"]
        fits = results.predict_draws(data.head(2))
        return np.column_stack([np.log(results.draws[names]), results.draws["sigma:z"], fits])

    usual = draws()
    take_exact_steps(monkeypatch)
    centre, errors = usual.mean(axis=0), []
    first, second = (np.hstack([each, (each - centre) ** 2]).T for each in (usual, draws()))
    for one, other in zip(first, second, strict=True):
        each = standard_errors(one, other.mean()), standard_errors(other, one.mean())
        errors.append((each[0] ** -2 + each[1] ** -2) ** -0.5)
    assert max(errors) < LIMIT, np.round(errors, 1)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(2 * t) ~ s(t) + ar(t)", "gaussian"),
        ("I(2 * t) ~ s(t)", "student-t"),
        ("np.exp(t / 50) ~ s(t)", "gamma"),
    ],
)
def test_a_response_without_noise_is_refused_with_advice_that_works(formula, family):
    data = {"t": np.arange(100.0)}
    with pytest.raises(bbe.DataError, match=r'no noise.*family="gaussian", without ar'):
        bbe.fit(formula, data, family=family)
    plain = bbe.fit(formula.removesuffix(" + ar(t)"), data, prior="adaptive")
    assert plain.rsquared > 0.9999


@pytest.mark.parametrize("rows", [24, 200])
@pytest.mark.parametrize("terms", ["s(x) + s(z)", "te(x, z)", "x + z + re(g)"])
@pytest.mark.parametrize(
    ("response", "options"),
    [("np.exp(y)", {"family": "gamma"}), ("y", {"family": "student-t"}), ("y", {"sigma": "~ w"})],
    ids=["gamma", "student-t", "sigma"],
)
def test_any_terms_that_fit_exactly_are_refused(rows, terms, response, options):
    (x, z, w), g = np.random.default_rng(0).random((3, rows)), np.arange(rows) % 4
    y = x - z + (np.sin(g) if "re" in terms else x**2)
    with pytest.raises(bbe.DataError, match="no noise"):
        bbe.fit(f"{response} ~ {terms}", {"x": x, "z": z, "w": w, "g": g, "y": y}, **options)


def test_a_curve_that_can_interpolate_is_not_taken_for_a_response_without_noise():
    steps = np.convolve(np.random.default_rng(0).normal(size=32), [1, 2, 1], "valid")
    data = {"t": np.arange(30), "y": steps.cumsum()}
    sigma = bbe.fit("y ~ s(t) + ar(t)", data, chains=1, draws=300, seed=0).draws["sigma"]
    assert sigma.median() > 0.01  # its prior is flat, and the rows bound it only from above
