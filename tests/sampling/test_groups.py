"""Slopes, nested groups and pooled curves, against dense quadrature and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import logsumexp

import bbeformula as bbe
from tests import dense, importance
from tests.dense import LIMIT

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")

SDS = np.exp(np.arange(-9, 4, 0.35))
LOG_WEIGHTS = stats.halfcauchy.logpdf(SDS) + np.log(SDS)
FEW_AND_MANY = pytest.mark.parametrize("levels", [8, 26], ids=["apart", "as a pair"])


def grouped(levels, rows_each=4):
    """Rows in no order, with levels of uneven size."""
    rng, rows = np.random.default_rng(levels), levels * rows_each
    g = rng.permutation(np.r_[np.arange(levels), rng.integers(levels, size=rows - levels)])
    frame = pd.DataFrame({"g": g, "plot": rng.integers(2, size=rows), "x": rng.normal(5, 9, rows)})
    own = rng.normal(0, [[1.0], [0.08], [0.7]], (3, levels))[:, g]
    signal = own[0] + (0.1 + own[1]) * frame.x + own[2] * (2 * frame["plot"] - 1)
    return frame.assign(y=signal + rng.normal(0, 0.7, rows))


def independent(columns):
    """Effects whose standard deviation, in sigmas, is half-Cauchy."""
    precisions = np.multiply.outer(SDS**-2, np.eye(columns.shape[1]))
    return [dense.Atoms(columns, precisions, LOG_WEIGHTS, {"ratio": SDS})]


def dummies(*factors):
    return pd.get_dummies(pd.Series(list(zip(*factors, strict=True)))).to_numpy(float)


def ratio(results, label):
    return results.draws[f"{label}.sd"] / results.draws["sigma"]


@FEW_AND_MANY
def test_slopes_beside_intercepts(levels):
    data = grouped(levels)
    results = bbe.fit("y ~ x + re(g) + re(g, by=x)", data)
    x, own = data.x.to_numpy(), dummies(data.g)
    size = np.sqrt(np.mean(x**2))
    terms = independent(own), independent(own * x[:, None] / size)
    exact = dense.posterior(data.y.to_numpy(), np.c_[np.ones(len(x)), x], *terms)
    columns = {
        (0, "ratio"): ratio(results, "re(g)"),
        (1, "ratio"): ratio(results, "re(g, by=x)") * size,
    }
    dense.assert_agrees(results, data, exact, columns)


@FEW_AND_MANY
def test_plots_within_sites(levels):
    data = grouped(levels)
    results = bbe.fit("y ~ re(g/plot)", data)
    terms = independent(dummies(data.g)), independent(dummies(data.g, data["plot"]))
    exact = dense.posterior(data.y.to_numpy(), np.ones((len(data), 1)), *terms)
    columns = {(0, "ratio"): ratio(results, "re(g)"), (1, "ratio"): ratio(results, "re(g:plot)")}
    dense.assert_agrees(results, data, exact, columns)


@pytest.mark.filterwarnings("ignore:The MLE may be on the boundary")  # of any variance under 0.01
def test_slopes_of_many_levels_agree_with_mixedlm():
    """A posterior mean leaves REML's estimate by about a standard error over root levels."""
    levels = 150
    data = grouped(levels, 10)
    results = bbe.fit("y ~ x + re(g) + re(g, by=x)", data)
    theirs = smf.mixedlm("y ~ x", data, groups="g", re_formula="1", vc_formula={"x": "0 + x"}).fit(
        method="powell"
    )
    error = LIMIT / np.sqrt(results.diagnostics["ess_bulk"].min()) + 1 / np.sqrt(levels)
    variances = {"sigma": theirs.scale, "re(g).sd": theirs.cov_re.iloc[0, 0]}
    variances["re(g, by=x).sd"] = theirs.vcomp[0]
    for name, estimate in (dict(theirs.fe_params) | dict(pd.Series(variances) ** 0.5)).items():
        assert abs(results.draws[name].mean() - estimate) < error * results.draws[name].std()
    assert np.allclose(results.bse, theirs.bse_fe, rtol=error)
    ours = results.partial_effect("re(g, by=x)")
    slopes = [theirs.random_effects[g].iloc[1] for g in ours["g"]]
    assert (abs(ours["mean"] - slopes) < error * ours["mean_se"]).all()


def pooled_precisions(size, slope_weight):
    """Those of one curve's coefficients as docs/method.md defines them, and their log weights."""
    fine = dense.design(np.linspace(0, 1, 2001), (size,))
    knots = np.pad(np.linspace(0, 1, size - 2), 2, mode="edge")
    corners = (knots[:-2] + knots[1:-1] + knots[2:]) / 3
    widths, spans = np.diff(corners), (corners[2:] - corners[:-2]) / 2
    slopes = np.diff(np.eye(size), axis=0) / widths[:, None]
    bends = np.diff(slopes, axis=0) / spans[:, None]
    square = fine.T @ fine / len(fine) + slope_weight / 12 * (slopes.T * widths) @ slopes
    first, second = (x.ravel() for x in np.meshgrid(SDS[4::2], SDS[4:]))
    precisions = np.multiply.outer(first**-2, (bends.T * spans) @ bends / 420)
    precisions += np.multiply.outer(second**-2, square)
    return precisions, np.add.outer(LOG_WEIGHTS[4:], LOG_WEIGHTS[4::2]).ravel()


@pytest.mark.parametrize(("option", "sizes"), [("k=6", [6]), ("k_max=7", [4, 5, 7])])
def test_pooled_curves_and_the_variance_of_a_new_one(option, sizes):
    rng, levels = np.random.default_rng(0), 5
    g = np.r_[0, rng.integers(1, levels, size=59)]  # the first level has one row
    x = rng.uniform(10, 30, len(g))
    own = rng.normal(0, [[1.0], [0.05], [0.8]], (3, levels))[:, g]
    y = own[0] + own[1] * (x - 20) + own[2] * np.sin(x / 2.5) + rng.normal(0, 0.4, len(g))
    data = pd.DataFrame({"x": x, "g": g, "y": y})
    results = bbe.fit(f"y ~ s(x, g, bs='fs', {option})", data)

    def atoms(size, slope_weight):
        basis, (precisions, log_weights) = (
            dense.design(x, (size,)),
            pooled_precisions(size, slope_weight),
        )
        new = np.einsum("rf,nfe,re->rn", basis[:3], np.linalg.inv(precisions), basis[:3])
        return dense.Atoms(
            (dummies(g)[:, :, None] * basis[:, None]).reshape(len(g), -1),
            np.kron(np.eye(levels), precisions),
            log_weights - 2 * np.log(size),
            {"k": size} | dict(enumerate(np.log(new))),
        )

    term = [atoms(size, weight) for size in sizes for weight in (0, 8, 80, 800)]
    exact = dense.posterior(y, np.ones((len(y), 1)), term)
    variances = results.record.posterior.groups[0].variance(x[:3])
    in_sigmas = variances / results.draws["sigma"].to_numpy() ** 2
    columns = {(0, row): np.log(each) for row, each in enumerate(in_sigmas)}
    if len(sizes) > 1:
        columns[0, "k"] = results.draws["s(x, g).k[x]"]
    dense.assert_agrees(results, data, exact, columns)

    predicted = results.get_prediction(data.head(3).assign(g=99))
    assert predicted.predicted_mean == pytest.approx(results.params["Intercept"])
    expected = results.bse["Intercept"] ** 2 + variances.mean(axis=1)
    assert predicted.se_mean**2 == pytest.approx(expected, rel=1e-3)


class TestCurvesByLevelBesideTheirIntercepts:
    """No fixed effect takes up the curves' levels, so the curves must be centred exactly."""

    FORMULA = "y ~ s(x, by=g, k=4) + re(g)"
    PRIOR = bbe.PenaltyInduced(tau=0.5, lambda_=0.3)

    @pytest.fixture
    def data(self):
        rng = np.random.default_rng(1)
        x, g = rng.random(60), np.resize(["a", "b", "c"], 60)
        return pd.DataFrame(
            {"x": x, "g": g, "y": rng.poisson(np.exp(2 * x * (g != "b") + (g != "c")))}
        )

    def curves(self, data):
        basis, nodes = dense.design(data.x.to_numpy(), (4,)), np.array([[0.5], [0.3], [0.0]])
        return [
            dense.blended(dense.centred(basis, own), dense.penalty((4,)), own.sum(), nodes, 0, {})
            for own in dummies(data.g).T
        ]

    def test_gaussian(self, data):
        results = bbe.fit(self.FORMULA, data, prior=self.PRIOR)
        assert list(results.params.index) == ["Intercept"]
        terms = independent(dummies(data.g)), *([x] for x in self.curves(data))
        exact = dense.posterior(data.y.to_numpy(), np.ones((len(data), 1)), *terms)
        dense.assert_agrees(results, data, exact, {(0, "ratio"): ratio(results, "re(g)")})

    def test_counts(self, data):
        results = bbe.fit(self.FORMULA, data, prior=self.PRIOR, family="poisson")
        curves = self.curves(data)
        columns = np.hstack([dummies(data.g), *(x.columns for x in curves)])

        def log_posterior(values):
            """The flat intercept is integrated out of the three levels."""
            eta, (levels, *own) = values @ columns.T, np.split(values, 4, axis=1)
            of_sds = LOG_WEIGHTS - 2 * np.log(SDS) - np.outer(3 * levels.var(axis=1), SDS**-2) / 2
            squares = sum(
                ((c @ x.precisions[0]) * c).sum(axis=1) for c, x in zip(own, curves, strict=True)
            )
            return eta @ data.y - np.exp(eta).sum(axis=1) + logsumexp(of_sds, axis=1) - squares / 2

        sample = importance.sample(log_posterior, np.r_[2, 1, 2, np.zeros(9)])
        ours = results.predict_draws(data.head(9), which="linear")
        sample.assert_agrees(ours, sample.values @ columns[:9].T)
        effect = results.partial_effect("s(x, by=g)", data)["mean"]
        assert np.allclose(effect.groupby(data.g).mean(), 0)
