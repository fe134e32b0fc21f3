"""A prior under which the data choose whether a term is zero, straight or curved, and its knots."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from bbeformula.arrays import Floats, Ints, normalise_logs
from bbeformula.densities import (
    LOG_GRAM_VARIANCE,
    LOG_LAMBDA,
    LOGIT_TAU,
    Factor,
    beta_prime,
    half_cauchy,
)
from bbeformula.errors import check_whole
from bbeformula.priors import support
from bbeformula.priors.base import Context, Prior, Setting, StructureFamily
from bbeformula.priors.penalty_induced import PenaltyInduced
from bbeformula.splines import Margin, Smooth
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.margin import DEFAULT_MAX_SIZE, MAX_SIZE
from bbeformula.splines.roughness import polygon_penalty


class Shape(NamedTuple):
    """The order of a penalty, and how far the knots move from equal spacing to quantiles."""

    order: float
    placement: float = 0.0


_PAPERS_PRIOR = PenaltyInduced()
# The one shape coordinate is one of these, or else the number of a flexible shape, from 1.
_ZERO, _LINEAR, _PAPER = -2, -1, 0
_PLACEMENTS = (0.75, 0.0, 1.0)
_SURFACE_SHAPES = (Shape(2), Shape(1.9), Shape(1))  # the order blends two penalties
_SURFACE_SIZES = np.round(4 * np.sqrt(2) ** np.arange(23)).astype(np.int64)
_MOST_CELLS = 1_024  # with more, second differences lose the straight line in rounding
_EVENLY_SPREAD = 0.05  # quantiles this near equal spacing offer nothing new
# Of 1 - tau. With less, a smooth is free wherever its rows are sparse, and can interpolate them.
_LEAST_PENALTY = 0.1


@dataclass(frozen=True, kw_only=True)
class Adaptive(Prior):
    """A mixture of zero, a line or plane, the paper's prior and a flexible family.

    Each has probability 1/4, and the flexible family takes the paper's share where the rows or the
    model do not suit that. Its curves choose their knots; its surfaces blend the thin-plate
    penalty with first differences. Its bases end well short of one function for each row.

    Parameters
    ----------
    max_functions
        The largest basis of the flexible family, in place of the limit that the rows set.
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
        if len(smooth.margins) == 1:
            curved = _curves(smooth, unit[:, 0], self.max_functions, model)
        else:
            curved = [_surfaces(smooth, unit, self.max_functions, model)]
        shares = [2 / len(curved)] * len(curved)
        is_crowded = len(x) < support.ROWS_PER_TERM * model.penalised_terms
        is_plain = model.has_plain_noise and not (is_crowded or model.is_interaction)
        if is_plain and support.suits_paper(unit):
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
        logs = np.where(shapes > _PAPER, -2 * np.log(functions), 0.0)
        papers = shapes == _PAPER
        logs[papers] = _PAPERS_PRIOR.log_structure(smooth, structures[papers, :-1])
        return logs

    def _log_total(self, family: StructureFamily) -> float:
        """Add up a family's weights, which depend on a basis by its number of functions alone."""
        *sizes, shapes = family.axes
        least = math.prod(int(values[0]) for values in sizes)
        # The paper's weights have fallen below 1e-8 of the first by this many functions more.
        most = family.most_functions if shapes[0] > _PAPER else least + 5 * 10 ** len(sizes)
        counts = _count_products(sizes, int(most), family.decay)
        (functions,) = counts.nonzero()
        structures = np.column_stack([functions, np.full_like(functions, shapes[0])])
        logs = self.log_structure(family.smooth, structures) + np.log(counts[functions])
        offset = family.decay * sum(int(values[0]) for values in sizes)
        return normalise_logs(logs)[1] + math.log(len(shapes)) - offset

    def penalty(self, basis: BandedBasis, shape: tuple[int, ...]) -> Floats:
        if shape[0] <= _PAPER:
            return basis.penalty() if shape[0] == _PAPER else np.zeros_like(basis.gram)
        if len(basis.sizes) == 1:
            return polygon_penalty(basis)
        return basis.thin_plate_penalty(2 - _shapes(basis.smooth)[shape[0] - 1].order)

    def density(self, setting: Setting) -> list[Factor]:
        if setting.shape[0] == _PAPER:
            return _PAPERS_PRIOR.density(setting)
        if setting.shape[0] > _PAPER:
            return [_factor_of_tau(setting), half_cauchy(LOG_LAMBDA)]
        # P is zero, so only lambda / tau matters, and tau is idle.
        uniform = beta_prime(LOGIT_TAU, 1, 1)._replace(constant=-math.log1p(-_PAPERS_PRIOR.tau_min))
        return [uniform, half_cauchy(LOG_GRAM_VARIANCE)]

    def report(
        self, smooth: Smooth, shapes: Ints, tau: Floats, lambda_: Floats
    ) -> dict[str, Floats]:
        shape, papers_order = shapes[:, 0], np.mean([m.penalty_order for m in smooth.margins])
        orders = [2, 2, papers_order, *(each.order for each in _shapes(smooth))]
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


def _shapes(smooth: Smooth) -> tuple[Shape, ...]:
    """List the flexible shapes in the order of their numbers."""
    if len(smooth.margins) > 1:
        return _SURFACE_SHAPES
    (margin,) = smooth.margins
    placements = _PLACEMENTS if margin.quantiles is None else (1.0,)
    orders = (2, 1) if margin.degree == 1 else (2,)  # a broken line may also be a random walk
    return tuple(Shape(order, placement) for order in orders for placement in placements)


def _factor_of_tau(setting: Setting) -> Factor:
    """Keep a flexible smooth's tau from where neighbouring coefficients are independent.

    In a curve, a wave of ``j`` bends has the precision ``(1 - tau) (pi j)^4 / 420 + tau``. The
    first part must reach 1 by half of the bends that the basis can make. A uniform tau would
    seldom come near that limit, which a narrow peak needs, so a curve's is Beta(1, 1/2).
    """
    least, power = _LEAST_PENALTY, 1.0  # of 1 - tau
    if setting.inputs == 1:
        least, power = min(least, 420 / (math.pi * setting.dimension / 2) ** 4), 0.5
    total = (1 - _PAPERS_PRIOR.tau_min) ** power - least**power
    whole = beta_prime(LOGIT_TAU, 1, power)
    return whole._replace(constant=whole.constant - math.log(total), upper=math.log(1 / least - 1))


def _curves(
    smooth: Smooth, unit: Floats, max_functions: int | None, model: Context
) -> list[StructureFamily]:
    """Return a family for each shape of a curve."""
    (margin,) = smooth.margins
    values, rows = support.distinct_values(unit, margin)
    gaps = len(values) - 1  # a knot at every value fits all that the rows can show
    limits = [limit for limit in (margin.k_max, max_functions) if limit]
    most = margin.cells(min(limits)) if limits else support.supported_cells(values, rows, model)

    ranks, families = np.linspace(0, 1, len(values)), []
    is_even = margin.quantiles is None and abs(values - ranks).max() < _EVENLY_SPREAD
    for number, (order, placement) in enumerate(_shapes(smooth), start=1):
        if placement and is_even:
            continue
        own = replace(margin, penalty_order=int(order), quantiles=None)
        levels = (1 - placement) * values + placement * ranks
        ceiling = most if order == 1 and limits else _MOST_CELLS
        sizes = _curve_sizes(margin, min(most, gaps, ceiling))
        family = StructureFamily(
            replace(smooth, margins=(own,), domain="box"),
            [sizes, np.array([number])],
            decay=support.decay(model),
            most_functions=max(max_functions or MAX_SIZE, int(sizes[-1])),
            knot_quantiles=(levels, values) if placement else None,
            converges=True,
            exhausts_data=sizes[-1] >= len(values) - (margin.kind == "cc"),
        )
        families.append(family)
    return families


def _curve_sizes(margin: Margin, most_cells: int) -> Ints:
    if margin.k:
        return np.array([margin.k])
    cells = support.doublings(max(1, most_cells)).clip(min(2, most_cells))
    return np.unique((cells - margin.cells(0)).clip(margin.smallest))


def _surfaces(
    smooth: Smooth, unit: Floats, max_functions: int | None, model: Context
) -> StructureFamily:
    """Return one family for all the shapes of a surface."""
    is_capped = all(margin.k or margin.k_max for margin in smooth.margins)
    # Caps on every input take the place of the limits that keep a surface among others small.
    most = max_functions or support.supported_functions(unit, Context() if is_capped else model)
    # First differences alone are nearly white noise, which only a lone surface needs.
    shapes = len(_SURFACE_SHAPES) - (not support.is_lone_surface(model))
    axes = [*map(_surface_sizes, smooth.margins), 1 + np.arange(shapes)]
    most = max(most, int(smooth.least_sizes.prod()))
    return StructureFamily(smooth, axes, decay=support.decay(model), most_functions=most)


def _surface_sizes(margin: Margin) -> Ints:
    least, most = margin.k or margin.smallest, margin.k or margin.k_max or DEFAULT_MAX_SIZE
    return np.unique(_SURFACE_SIZES.clip(least, most))


def _on_own_range(curve: Smooth, x: Floats) -> Smooth:
    """Let the knots span the rows, whatever the domain is. A period stays."""
    (margin,) = curve.margins
    if margin.kind != "cc":
        margin = replace(margin, lower=float(x.min()), upper=float(x.max()))
    if margin.quantiles is not None:
        margin = margin.with_quantile_knots(x)
    return replace(curve, margins=(margin,))


def _count_products(axes: list[Ints], most: int, decay: float) -> Floats:
    """Count the ways to make each number up to ``most`` as a product of a value from each axis.

    A way counts ``exp(-decay)`` times less for each step by which a value exceeds its axis's first.
    """
    first = axes[0][axes[0] <= most]
    counts = np.bincount(first, np.exp(-decay * (first - first[0]))).astype(np.float64)
    for values in axes[1:]:
        grown, least = np.zeros(most + 1), counts.nonzero()[0][0]
        for value in values[values * least <= most].tolist():
            multiples = grown[::value][: len(counts)]
            multiples += math.exp(-decay * (value - values[0])) * counts[: len(multiples)]
        counts = grown
    return counts
