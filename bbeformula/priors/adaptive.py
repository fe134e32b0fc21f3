"""A prior under which the data choose whether a term is zero, straight or curved, and its knots."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bbeformula.arrays import Floats, Ints, normalise_logs
from bbeformula.errors import check_whole
from bbeformula.priors.base import Context, Prior, Setting
from bbeformula.priors.densities import log_beta_prime
from bbeformula.priors.evenness import suits_paper
from bbeformula.priors.flexible import (
    MOST_FUNCTIONS,
    MOST_FUNCTIONS_IF_DEAR,
    flexible_families,
    flexible_shapes,
    log_size_weight,
)
from bbeformula.priors.penalty_induced import PenaltyInduced
from bbeformula.priors.structure_family import StructureFamily
from bbeformula.splines import Smooth

if TYPE_CHECKING:
    from bbeformula.splines.banded_basis import BandedBasis

_PAPERS_PRIOR = PenaltyInduced()
# The one shape coordinate is one of these, or else the number of a flexible shape.
_ZERO, _LINEAR, _PAPER = -2, -1, 0
# Nearer 1, a surface is free wherever its rows are sparse, and can interpolate them.
_LARGEST_TAU_OF_SURFACES = 0.9


@dataclass(frozen=True, kw_only=True)
class Adaptive(Prior):
    """A mixture of zero, a line or plane, the paper's prior and a flexible family.

    Each has probability 1/4, and the flexible family takes the paper's share where the rows are too
    few or uneven for that. Its curves choose their knots and the order of their penalty; its
    surfaces blend the thin-plate penalty with first differences.

    Parameters
    ----------
    max_functions
        The largest basis of the flexible family; by default 4,200 functions for two inputs, 1,500
        for three and 800 for four, and at most four for each of a surface's distinct points.
        Unless the noise is plain Gaussian, the defaults are 1,100, 600 and 400.
    """

    name: ClassVar[str] = "adaptive"
    follows_secants: ClassVar[bool] = True

    max_functions: int | None = None

    def __post_init__(self) -> None:
        if self.max_functions is not None:
            checked = check_whole("max_functions", self.max_functions, 4, 1_000_000)
            object.__setattr__(self, "max_functions", checked)

    @property
    def tau_range(self) -> tuple[float, float]:
        return _PAPERS_PRIOR.tau_range

    def families(self, smooth: Smooth, x: Floats, model: Context) -> list[StructureFamily]:
        if len(smooth.margins) == 1:
            smooth = _on_own_range(smooth, x[:, 0])
        unit, box = smooth.to_unit(x), replace(smooth, domain="box")
        most = (MOST_FUNCTIONS if model.has_plain_noise else MOST_FUNCTIONS_IF_DEAR)[unit.shape[1]]
        curved = flexible_families(smooth, unit, self.max_functions, most)
        shares = [2 / len(curved)] * len(curved)
        if suits_paper(unit):
            paper = StructureFamily(
                smooth, [*super().families(smooth, x, model)[0].axes, np.array([_PAPER])]
            )
            place = len(curved) if len(smooth.margins) == 1 else 0  # its surfaces are the cheaper
            shares = [share / 2 for share in shares]
            shares.insert(place, 1.0)
            curved.insert(place, paper)
        families = [
            replace(family, log_weight=math.log(share) - self._log_total(family))
            for family, share in zip(curved, shares, strict=True)
        ]
        lines = [1 if margin.kind == "cc" else 2 for margin in smooth.margins]
        flat = [[*lines, _LINEAR]] * (max(lines) > 1) + [[1] * len(lines) + [_ZERO]]
        return families + [StructureFamily(box, list(np.c_[only]), curved=False) for only in flat]

    def log_structure(self, smooth: Smooth, structures: Ints) -> Floats:
        functions, shapes = structures[:, :-1].prod(axis=1), structures[:, -1]
        logs = np.where(shapes > _PAPER, log_size_weight(smooth, functions), 0.0)
        papers = shapes == _PAPER
        logs[papers] = _PAPERS_PRIOR.log_structure(smooth, structures[papers, :-1])
        return logs

    def _log_total(self, family: StructureFamily) -> float:
        """Add up a family's weights, which depend on a basis by its number of functions alone."""
        *sizes, shapes = family.axes
        least = math.prod(int(values[0]) for values in sizes)
        # The paper's weights have fallen below 1e-8 of the first by this many functions more.
        most = family.most_functions if shapes[0] > _PAPER else least + 5 * 10 ** len(sizes)
        counts = _count_products(sizes, int(most))
        (functions,) = counts.nonzero()
        structures = np.column_stack([functions, np.full_like(functions, shapes[0])])
        logs = self.log_structure(family.smooth, structures) + np.log(counts[functions])
        return normalise_logs(logs)[1] + math.log(len(shapes))

    def penalty(self, basis: "BandedBasis", shape: tuple[int, ...]) -> Floats:
        from bbeformula.splines.roughness import polygon_penalty  # numba is slow to load

        if shape[0] <= _PAPER:
            return basis.penalty() if shape[0] == _PAPER else np.zeros_like(basis.gram)
        if len(basis.sizes) == 1:
            return polygon_penalty(basis)
        return basis.thin_plate_penalty(2 - flexible_shapes(basis.smooth)[shape[0] - 1].order)

    def log_density(self, logit_tau: Floats, log_lambda: Floats, setting: Setting) -> Floats:
        if setting.shape[0] == _PAPER:
            return _PAPERS_PRIOR.log_density(logit_tau, log_lambda, setting)
        if setting.shape[0] < _PAPER:  # P is zero, so only lambda / tau matters, and tau is idle
            log_lambda = log_lambda + np.logaddexp(0, -logit_tau)
        uniform, largest = log_beta_prime(logit_tau, 1, 1), 1.0
        if setting.shape[0] > _PAPER and setting.inputs > 1:
            largest = _LARGEST_TAU_OF_SURFACES
            uniform = np.where(logit_tau < math.log(largest / (1 - largest)), uniform, -np.inf)
        of_lambda = log_beta_prime(log_lambda, 0.5, 0.5)
        return uniform - math.log(largest - _PAPERS_PRIOR.tau_min) + of_lambda

    def report(
        self, smooth: Smooth, shapes: Ints, tau: Floats, lambda_: Floats
    ) -> dict[str, Floats]:
        shape, papers_order = shapes[:, 0], np.mean([m.penalty_order for m in smooth.margins])
        orders = [2, 2, papers_order, *(each.order for each in flexible_shapes(smooth))]
        return {
            "tau": np.where(shape < _PAPER, 1.0, tau),
            "lambda": np.where(shape < _PAPER, lambda_ / tau, lambda_),
            "zero": (shape == _ZERO) * 1.0,
            "linear": (shape == _LINEAR) * 1.0,
            "flexible": (shape > _PAPER) * 1.0,
            "order": np.array(orders)[shape - _ZERO],
        }

    def advise_on_size(self) -> str:
        return "Use Adaptive(max_functions=) to allow more, at a cost in time."


def _on_own_range(curve: Smooth, x: Floats) -> Smooth:
    """Let the knots span the rows, whatever the domain is. A period stays."""
    (margin,) = curve.margins
    if margin.kind != "cc":
        margin = replace(margin, lower=float(x.min()), upper=float(x.max()))
    if margin.quantiles is not None:
        margin = margin.with_quantile_knots(x)
    return replace(curve, margins=(margin,))


def _count_products(axes: list[Ints], most: int) -> Floats:
    """Count the ways to make each number up to ``most`` as a product of a value from each axis."""
    counts = np.bincount(axes[0][axes[0] <= most]).astype(np.float64)
    for values in axes[1:]:
        grown, least = np.zeros(most + 1), counts.nonzero()[0][0]
        for value in values[values * least <= most].tolist():
            multiples = grown[::value][: len(counts)]
            multiples += counts[: len(multiples)]
        counts = grown
    return counts
