"""The banded marginal likelihood against the paper's dense one."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import logit

from bbeformula._core.compiled import band_log_det, draw_alone
from bbeformula.arrays import as_band
from bbeformula.priors import NoisePrior, PenaltyInduced
from bbeformula.sampling.conditional import Backfit, Conditional, Residual
from bbeformula.sampling.model import LOG_DET_TOLERANCE, Model
from bbeformula.sampling.problem import GroupData, Predictor, Problem, SmoothData
from bbeformula.sampling.terms import Point
from bbeformula.splines import Margin, Smooth
from tests import dense

N = 70
SIZE = st.integers(4, 8)
SETTING = st.tuples(st.floats(0.001, 0.999), st.floats(0.01, 30))


def smooth_of(label, x, by=None):
    margins = tuple(Margin(f"x{i}", column.min(), column.max()) for i, column in enumerate(x.T))
    return SmoothData(Smooth(label, margins), x, by, PenaltyInduced())


def as_points(structures, settings):
    pairs = zip(structures, settings, strict=True)
    return [
        Point(structure, logit(tau) if tau else -60.0, np.log(lam))
        for structure, (tau, lam) in pairs
    ]


def model_of(y, linear, weights=None, smooths=(), groups=(), **options):
    return Model(Problem(y, {"mean": Predictor(linear, smooths, groups)}, weights, **options))


def normaliser(pencil, logit_tau, log_lambda):
    at = np.atleast_1d(logit_tau, log_lambda)
    return pencil.log_prior(*at, LOG_DET_TOLERANCE) - pencil.log_density(*at)


def banded(model, structures, settings, order=(0, 1)):
    points, (shape, rate, squares, _) = as_points(structures, settings), model.noise
    block, _ = Residual(model, model.noise).fit(order, 1, points)
    likelihood = -block.log_det / 2 - shape * np.log(rate + (squares - block.explained) / 2)
    pairs = ((model.pencil(term, point.structure), point) for term, point in enumerate(points))
    return likelihood + sum(normaliser(pencil, *point[1:])[0] for pencil, point in pairs)


def precision(columns, sizes, setting):
    tau, lam = setting
    return ((1 - tau) * dense.penalty(sizes)[1:, 1:] + tau * columns.T @ columns / N) / lam


def assert_equal_up_to_a_constant(ours, theirs):
    assert ours[0] - ours[1] == pytest.approx(theirs[0] - theirs[1], abs=1e-6)


@settings(max_examples=30)
@given(st.lists(SIZE, min_size=1, max_size=3), SETTING, st.sampled_from([None, 0.7, 30.0]))
def test_one_smooth_equals_step_i_of_the_paper(sizes, setting, kappa):
    """Most of these bases have more functions than there are rows, so B'B is singular."""
    rng = np.random.default_rng(0)
    x = rng.random((N, len(sizes)))
    y = 3 + np.sin(4 * x.sum(axis=1)) + rng.normal(0, 0.3, N)
    noise = NoisePrior(kappa, 0.5, 0.2)
    model = model_of(y, np.ones((N, 1)), smooths=(smooth_of("f", x),), noise=noise)

    def paper(sizes, setting):
        b = dense.centred(dense.design(x, sizes))
        omega = precision(b, sizes, setting) + b.T @ b
        log_det = np.linalg.slogdet(np.eye(len(omega)) - np.linalg.solve(omega, b.T @ b))[1]
        level = y.sum() ** 2 / (N + (kappa**-2 if kappa else 0))
        squares = y @ y - level - y @ b @ np.linalg.solve(omega, b.T @ y)
        return log_det / 2 - (0.5 + (N - (kappa is None)) / 2) * np.log(0.2 + squares / 2)

    cases = [(tuple(sizes), setting), ((4,) * len(sizes), (0.5, 1.0))]
    assert_equal_up_to_a_constant(
        [banded(model, [k], [s]) for k, s in cases], [paper(*c) for c in cases]
    )


@settings(max_examples=20)
@given(
    st.tuples(SIZE, SIZE),
    st.tuples(SIZE),
    st.tuples(SETTING, SETTING),
    st.floats(0.01, 30),
    st.permutations(range(4)),
)
def test_a_weighted_block_of_every_kind_of_term(surface, curve, of_smooths, variance, order):
    rng = np.random.default_rng(1)
    x, y, codes = rng.random((N, 3)), rng.normal(size=N), rng.integers(0, 6, N)
    weights, z = rng.uniform(0.2, 5, N), rng.normal(4, 2, N)
    linear = np.column_stack([np.ones(N), z, x[:, 0]])
    smooths = smooth_of("surface", x[:, :2]), smooth_of("curve", x[:, 2:], by=z)
    model = model_of(y, linear, weights, smooths, (GroupData("g", codes, 6),))

    w = weights / weights.mean()
    root, unit_z = np.sqrt(w)[:, None], z / np.sqrt(np.mean(w * z**2))

    def by_hand(structures, settings):
        blocks = [
            root * dense.centred(dense.design(x[:, :2], structures[0]), None, w),
            root * dense.centred(dense.design(x[:, 2], structures[1]), unit_z, w),
        ]
        prior = block_diag(
            *map(precision, blocks, structures, settings), np.eye(6) / settings[2][1]
        )
        columns = np.hstack([*blocks, root * np.eye(6)[codes]])
        return dense.log_marginal(root[:, 0] * y, root * linear, columns, prior)

    cases = [
        ([surface, curve, ()], [*of_smooths, (0, variance)]),
        ([(4, 4), (4,), ()], [(0.5, 1.0), (0.5, 1.0), (0, 1.0)]),
    ]
    ours = [banded(model, *case, order) for case in cases]
    assert_equal_up_to_a_constant(ours, [by_hand(*case) for case in cases])

    # The survey's view of the curve, with the other terms integrated out, is the same function.
    fit = Backfit(model, as_points(*cases[0]))
    conditional = Conditional(fit, 1, [0, 2], fit.remove([0, 1, 2]))
    ours, theirs = [], []
    for sizes, setting in [(curve, of_smooths[1]), ((4,), (0.5, 1.0))]:
        at = logit(setting[0]), np.log(setting[1])
        log_density = model.pencil(1, sizes).log_density(*np.atleast_1d(*at))[0]
        ours.append(conditional.log_posterior(sizes, *at) - log_density)
        theirs.append(by_hand([surface, sizes, ()], [of_smooths[0], setting, (0, variance)]))
    assert_equal_up_to_a_constant(ours, theirs)


@settings(max_examples=12)
@given(st.integers(4, 120), st.integers(4, 120), st.sampled_from([100, 20_000]))
def test_cross_products_by_either_route(first, second, rows):
    """Small bases go through the roots that span a run of sizes, and many rows tile by tile."""
    rng = np.random.default_rng(3)
    x, z, weights = rng.random((rows, 2)), rng.normal(1, 1, rows), rng.uniform(0.2, 5, rows)
    smooths = smooth_of("f", x[:, :1]), smooth_of("g", x[:, 1:], by=z)
    model = model_of(rng.normal(size=rows), np.c_[np.ones(rows), z], weights, smooths)
    pencils, w = (model.pencil(0, (first,)), model.pencil(1, (second,))), weights / weights.mean()
    left = dense.centred(dense.design(x[:, 0], (first,)), None, w)
    right = dense.centred(dense.design(x[:, 1], (second,)), z / np.sqrt(np.mean(w * z**2)), w)
    expected = left.T @ (w[:, None] * right)
    np.testing.assert_allclose(model.workspace.cross_product(*pencils)[1:, 1:], expected, atol=1e-9)


@pytest.fixture(scope="module")
def surface():
    rng = np.random.default_rng(2)
    x = rng.random((300, 2)) ** 2
    y = np.sin(5 * x[:, 0]) * x[:, 1] + rng.normal(0, 0.1, 300)
    model = model_of(y, np.c_[np.ones(300), rng.random(300)], smooths=(smooth_of("f", x),))
    return x, model


def test_a_shared_factorisation_gives_what_separate_ones_do(surface):
    model, b = surface[1], np.array([1e-4, 0.3, 5.0])
    given, s = (model.pencil(0, (14, 9)), model.noise), np.full(3, 7.0)
    shared, rng = draw_alone(*given, s, b, np.random.default_rng(0)), np.random.default_rng(0)
    separate = np.vstack([draw_alone(*given, s[:1], b[[i]], rng) for i in range(3)])
    np.testing.assert_allclose(shared, separate, atol=1e-9)

    a = (1 + b) / s
    settings = list(zip(300 * b / (a + 300 * b), 1 / (a + 300 * b), strict=True))
    ours = shared[:, -1] + normaliser(given[0], np.log(300 * b / a), -np.log(a + 300 * b))
    np.testing.assert_allclose(ours, [banded(model, [(14, 9)], [each]) for each in settings])


@pytest.mark.parametrize("width", [0.1, 2.0, 8.0, 20.0])
def test_interpolation_keeps_its_stated_error(surface, width):
    x, model = surface
    basis, roughness = dense.design(x, (14, 9)), dense.penalty((14, 9))
    gram = basis.T @ basis
    a, b = np.exp(np.linspace(-width / 2, width / 2, 200)), np.full(200, 0.01)
    matrices = np.multiply.outer(a, roughness) + np.multiply.outer(b, gram)
    log_det = np.linalg.slogdet(matrices)[1] + np.log1p(1 / b)
    edf = np.trace(np.linalg.solve(matrices + gram, gram), axis1=1, axis2=2) - 1 / (1 + b)

    at = np.log(300 * b / a), -np.log(a + 300 * b)
    assert abs(2 * normaliser(model.pencil(0, (14, 9)), *at) - log_det).max() < 1e-3
    assert abs(model.edf(0, (14, 9), a, b) - edf).max() < 0.05


@settings(max_examples=60)
@given(st.integers(1, 70), st.integers(1, 70))
@example(530, 520)  # too wide for our own loops
def test_a_band_of_any_shape_has_the_dense_determinant(size, width):
    root = np.tril(np.triu(np.random.default_rng(size).normal(size=(size, size)), 1 - width))
    matrix = root @ root.T + np.eye(size)
    band = as_band(matrix, min(size, width))
    assert band_log_det(band, 1e-13) == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-10)
    band[size // 2, 0] = -1.0
    assert np.isnan(band_log_det(band, 1e-13))
