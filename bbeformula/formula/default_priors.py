"""The priors of the smooths for which none was named."""

from dataclasses import replace

from bbeformula.formula.design import Design
from bbeformula.priors import Prior


def with_default_prior(design: Design, prior: Prior) -> Design:
    """Give this prior to every smooth for which none was named."""
    unnamed = {spec.label for spec in design.terms.smooths if spec.prior is None}
    curves = (replace(c, prior=prior) if c.term in unnamed else c for c in design.smooths)
    return replace(design, smooths=tuple(curves))
