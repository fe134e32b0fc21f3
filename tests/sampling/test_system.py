"""The banded marginal likelihood against the paper's dense one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import logit

from bbeformula.priors import NoisePrior, PenaltyInduced
from bbeformula.sampling import GroupData, Problem, SmoothData
from bbeformula.sampling.likelihood.model import Model
from bbeformula.sampling.likelihood.system import Factor, System
from bbeformula.splines import Margin, Smooth
from tests import dense

N = 70
SIZE = st.integers(4, 8)
SETTING = st.tuples(st.floats(0.001, 0.999), st.floats(0.01, 30))


def smooth_of(label, x, by=None):
    margins = tuple(Margin(f"x{i}", column.min(), column.max()) for i, column in enumerate(x.T))
    return SmoothData(Smooth(label, margins), x, by, PenaltyInduced())


def banded(model, structures, settings):
    pairs = zip(model.terms, settings, strict=True)
    a, b = np.array([t.precision(logit([tau]), np.log([lam])) for t, (tau, lam) in pairs]).swapaxes(
        0, 1
    )
    system = System(model, range(len(structures)), structures, model.data.response)
    normalisers = [p.log_normaliser(*ab) for p, *ab in zip(system.pencils, a, b, strict=True)]
    return (Factor(system, a, b).log_likelihood() + sum(normalisers))[0]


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
    model = Model(Problem(y, np.ones((N, 1)), smooths=(smooth_of("f", x),), noise=noise))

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
@given(st.tuples(SIZE, SIZE), st.tuples(SIZE), st.tuples(SETTING, SETTING), st.floats(0.01, 30))
def test_a_weighted_block_of_every_kind_of_term(surface, curve, of_smooths, variance):
    rng = np.random.default_rng(1)
    x, y, codes = rng.random((N, 3)), rng.normal(size=N), rng.integers(0, 6, N)
    weights, z = rng.uniform(0.2, 5, N), rng.normal(4, 2, N)
    linear = np.column_stack([np.ones(N), z, x[:, 0]])
    smooths = smooth_of("surface", x[:, :2]), smooth_of("curve", x[:, 2:], by=z)
    model = Model(Problem(y, linear, weights, smooths, (GroupData("g", codes, 6),)))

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
        ([surface, curve, ()], [*of_smooths, (1e-30, variance)]),
        ([(4, 4), (4,), ()], [(0.5, 1.0), (0.5, 1.0), (1e-30, 1.0)]),
    ]
    assert_equal_up_to_a_constant([banded(model, *c) for c in cases], [by_hand(*c) for c in cases])


@pytest.fixture(scope="module")
def surface():
    rng = np.random.default_rng(2)
    x = rng.random((300, 2)) ** 2
    y = np.sin(5 * x[:, 0]) * x[:, 1] + rng.normal(0, 0.1, 300)
    model = Model(Problem(y, np.c_[np.ones(300), rng.random(300)], smooths=(smooth_of("f", x),)))
    return x, System(model, [0], [(14, 9)], model.data.response)


def test_a_shared_factorisation_gives_what_separate_ones_do(surface):
    b = np.array([[1e-4, 0.3, 5.0]])
    shared, separate = (Factor(surface[1], (1 + b) / 7, b, shared) for shared in (True, False))
    np.testing.assert_allclose(shared.log_likelihood(), separate.log_likelihood())
    draws = [factor.draw(np.random.default_rng(0))[1][0] for factor in (shared, separate)]
    np.testing.assert_allclose(*draws, atol=1e-9)


@pytest.mark.parametrize("width", [0.1, 2.0, 8.0, 20.0])
def test_interpolation_keeps_its_stated_error(surface, width):
    x, system = surface
    basis, roughness = dense.design(x, (14, 9)), dense.penalty((14, 9))
    gram = basis.T @ basis
    a, b = np.exp(np.linspace(-width / 2, width / 2, 200)), np.full(200, 0.01)
    matrices = np.multiply.outer(a, roughness) + np.multiply.outer(b, gram)
    log_det = np.linalg.slogdet(matrices)[1] + np.log1p(1 / b)
    edf = np.trace(np.linalg.solve(matrices + gram, gram), axis1=1, axis2=2) - 1 / (1 + b)

    pencil = system.pencils[0]
    assert abs(2 * pencil.log_normaliser(a, b) - log_det).max() < 1e-3
    assert abs(pencil.edf(a, b) - edf).max() < 0.05
