"""Where the sizes of the adaptive prior and of pooled curves end."""

import numpy as np
import pytest

import bbeformula as bbe
from bbeformula.priors.base import Context
from bbeformula.priors.groups import PooledCurves
from bbeformula.splines import Margin, Smooth

COUNTS, AMONG_OTHERS = Context(has_plain_noise=False), Context(penalised_terms=2)
SCATTERED = np.random.default_rng(0).random((6_000, 2))
DOSES = 2.0 ** -np.arange(60)


def families(x, model, prior=None, **options):
    margins = (Margin("x", 0.0, 1.0, **options),) * x.shape[1]
    return (prior or bbe.Adaptive()).families(Smooth("f", margins), x, model)


def flexible(x, model, **options):
    return [each for each in families(x, model, **options) if each.axes[-1][0] > 0]


@pytest.mark.parametrize(
    ("x", "model", "options", "cells"),
    [
        (SCATTERED[:120, 0], COUNTS, {}, 40),
        (SCATTERED[:120, 0], Context(), {}, 60),
        (SCATTERED[:120, 0], COUNTS, {"k_max": 83}, 80),
        (SCATTERED[:12, 0], COUNTS, {}, 8),
        (SCATTERED[:, 0], COUNTS, {}, 1_024),
        (np.linspace(0, 1, 24).repeat(3), COUNTS, {}, 23),
        (np.linspace(0, 1, 24).repeat(2), COUNTS, {}, 16),
        (np.sqrt(DOSES[:45]).repeat(50), Context(), {}, 16),
        (DOSES[:9].repeat(50), Context(), {}, 5),
        (DOSES[:4].repeat(50), Context(), {}, 3),
    ],
)
def test_a_curve_ends_at_the_cells_that_its_rows_support(x, model, options, cells):
    assert {each.axes[0][-1] - 3 for each in flexible(x[:, None], model, **options)} == {cells}


@pytest.mark.parametrize(
    ("x", "model", "functions"),
    [
        (SCATTERED[:200], Context(), 4_000),
        (SCATTERED[:200], AMONG_OTHERS, 66),
        (SCATTERED[:200], COUNTS, 66),
        (SCATTERED[:40], COUNTS, 64),
        (SCATTERED[:100].repeat(30, axis=0), COUNTS, 100),
        (SCATTERED, COUNTS, 1_100),
        (SCATTERED, Context(is_interaction=True), 130),
    ],
)
def test_a_surface_ends_at_the_functions_that_its_rows_support(x, model, functions):
    assert [each.most_functions for each in flexible(x, model)] == [functions]


@pytest.mark.parametrize(
    ("model", "is_offered"),
    [(Context(), True), (AMONG_OTHERS, True), (Context(penalised_terms=9), False), (COUNTS, False)],
)
def test_the_papers_family_is_offered_where_its_prior_suits_the_model(model, is_offered):
    assert any(each.axes[-1][0] == 0 for each in families(SCATTERED[:400, :1], model)) == is_offered


@pytest.mark.parametrize(
    ("levels", "options", "size"), [(600, {}, 7), (100, {}, 23), (600, {"k_max": 9}, 9)]
)
def test_pooled_curves_end_at_the_cells_that_a_level_supports(levels, options, size):
    (family,) = families(SCATTERED[:, :1], COUNTS, PooledCurves(levels), **options)
    assert family.axes[0][-1] == size
