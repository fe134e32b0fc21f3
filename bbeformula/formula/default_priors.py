"""The priors of the smooths for which none was named."""

from dataclasses import replace

import numpy as np

from bbeformula.formula.design import Design, Rows
from bbeformula.formula.smooths import SmoothTerm
from bbeformula.priors import Adaptive, PenaltyInduced
from bbeformula.priors.support import ROWS_PER_TERM, suits_paper


def with_safe_priors(design: Design, rows: Rows) -> Design:
    """Give the adaptive prior to each such smooth whose inputs or noise do not suit the paper's."""
    unnamed, crowded = _unnamed(design), len(rows) < ROWS_PER_TERM * len(design.smooths)

    def safe(curve: SmoothTerm, x: np.ndarray, by: np.ndarray | None) -> SmoothTerm:
        if curve.term not in unnamed:
            return curve
        suits = design.terms.has_plain_noise and not (crowded or curve.is_interaction)
        suits = suits and suits_paper(curve.smooth.to_unit(x if by is None else x[by != 0]))
        return curve if suits else replace(curve, prior=Adaptive())

    return replace(design, smooths=tuple(map(safe, design.smooths, rows.inputs, rows.by)))


def with_papers_prior(design: Design) -> Design:
    """Give the paper's prior to every such smooth."""
    unnamed, prior = _unnamed(design), PenaltyInduced()
    curves = (replace(c, prior=prior) if c.term in unnamed else c for c in design.smooths)
    return replace(design, smooths=tuple(curves))


def _unnamed(design: Design) -> set[str]:
    return {spec.label for spec in design.terms.smooths if spec.prior is None}
