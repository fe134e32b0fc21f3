"""What the samplers ask of a penalised term, and the smooths, which are the main kind."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit

from bbeformula import posterior
from bbeformula.arrays import Floats, Ints, as_band, as_dense
from bbeformula.errors import DataError, OptionError
from bbeformula.priors import Prior
from bbeformula.priors.base import Context, StructureFamily
from bbeformula.sampling.bases import Basis, Columns
from bbeformula.sampling.lattice import Lattice, Structure
from bbeformula.sampling.problem import InteractionData, SmoothData
from bbeformula.sampling.rows import Rows
from bbeformula.sampling.tuning import TUNING
from bbeformula.splines.banded_basis import BandedBasis
from bbeformula.splines.marginal_basis import MarginalBasis, express, marginal_basis, refine

MAX_DENSE_FUNCTIONS = 2_500

TermDraws = posterior.SmoothDraws | posterior.GroupDraws | posterior.PooledDraws


class Point(NamedTuple):
    """A term's structure, tau and lambda."""

    structure: Structure
    logit_tau: float
    log_lambda: float


class Path(NamedTuple):
    """One term's point at each draw."""

    structures: Ints
    logit_tau: Floats
    log_lambda: Floats


class Batch(NamedTuple):
    """The draws that have one structure: their numbers, exported coefficients and edf."""

    draws: Ints
    coefficients: Floats
    edf: Floats


class Penalties(NamedTuple):
    """The bands P and G of a term's prior precision ``a P + b G``.

    ``gram`` is None for the basis's own Gram matrix. A centred term has the ``means`` of its
    functions, and an ``improper`` prior the rank of P and the log of its pseudo-determinant.
    """

    penalty: Floats
    gram: Floats | None = None
    means: Floats | None = None
    improper: tuple[int, float] | None = None


class Site(NamedTuple):
    """The rows that a term's prior sees, the first of its predictor's, and the kind of model."""

    rows: Rows
    first_row: int
    context: Context
    is_correlated: bool = False


class Term(ABC):
    """A set of coefficients with a prior whose structure, tau and lambda are inferred.

    Attributes
    ----------
    count, by_scale
        The number of rows that it acts on, and what divides its ``by`` to a mean square of one.
    """

    #: Whether G is a second penalty, so that H cannot stand in for it.
    has_two_penalties: ClassVar[bool] = False

    def __init__(
        self,
        label: str,
        prior: Prior,
        lattice: Lattice,
        site: Site,
        unit: Floats,
        by: Floats | None,
        codes: Ints | None = None,
    ) -> None:
        self.label, self.prior, self.lattice, self.rows = label, prior, lattice, site.rows
        self.count, self.by_scale, own = len(unit), 1.0, slice(0, len(unit))
        if by is not None:
            (active,), weights = by.nonzero(), site.rows.weights[site.first_row :][own]
            self.count = len(active)
            self.by_scale = math.sqrt(weights @ by**2 / max(1, self.count)) or 1.0
            if self.count and not site.is_correlated:
                own = slice(active[0], active[-1] + 1)
            by = by[own, None] / self.by_scale
        start = site.first_row + int(own.start)
        self.columns = Columns(start, unit[own], by, None if codes is None else codes[own, None])

    def precision(
        self, logit_tau: Floats | float, log_lambda: Floats | float
    ) -> tuple[Floats, Floats]:
        """Return the multipliers a of P and b of G."""
        odds = np.exp(logit_tau)
        a = np.exp(-log_lambda) / (1 + odds)
        return a, a * odds / self.count

    def parameters(self, path: Path) -> dict[str, Floats]:
        """Return the draws of the prior's parameters, or of what those that users see come from."""
        a, b = self.precision(path.logit_tau, path.log_lambda)
        return {"a": a, "b": b, "lambda": np.exp(path.log_lambda)}

    @abstractmethod
    def basis(self, structure: Structure) -> Basis: ...

    @abstractmethod
    def penalties(self, structure: Structure) -> Penalties: ...

    def sums(self, structure: Structure, rows: Rows) -> tuple[Floats, Floats]:
        """Return B'WB as a band, for the diagonal of these rows' W, and B' times their columns."""
        basis = self.basis(structure)
        return rows.cache.get(("sums", basis.number), lambda: _Sums(*rows.design_sums(basis)))

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats | None]:
        """Return rows of coefficients as results keep them, and any level taken off them."""
        return coefficients, None

    @abstractmethod
    def draws(
        self, path: Path, batches: dict[Structure, Batch], scale: float, sigma: Floats
    ) -> list[TermDraws]:
        """Return the draws in the data's units: coefficients times ``scale``, beside this sigma."""


class _Sums(NamedTuple):
    gram: Floats
    products: Floats

    @property
    def nbytes(self) -> int:
        return self.gram.nbytes + self.products.nbytes


@dataclass(frozen=True)
class _Origin:
    """Where a basis's sums come from: a pass with these margins, and perhaps a transform."""

    key: Hashable
    family: StructureFamily
    margins: Sequence[MarginalBasis]


class SmoothTerm(Term):
    """A smooth times its ``by`` column.

    A run of a curve's small bases is written in one root that has all their knots, so that one pass
    over the rows serves them all. A plane is written in the multilinear basis.
    """

    def __init__(self, given: SmoothData, site: Site) -> None:
        self.smooth = smooth = given.smooth
        own = given.x if given.by is None else given.x[given.by != 0]
        least = math.prod(margin.smallest for margin in smooth.margins)
        if len(own) < least:
            raise DataError(
                f"{smooth.label} has {len(own)} rows for its smallest basis of {least} functions. "
                "Use more rows, smooths of fewer inputs, a lower degree, or linear terms."
            )
        context = site.context._replace(is_interaction=isinstance(given, InteractionData))
        lattice = self._lattice(given, given.prior.families(smooth, own, context))
        unit = lattice.families[0].smooth.to_unit(given.x).clip(0.0, 1.0)
        super().__init__(smooth.label, given.prior, lattice, site, unit, given.by)
        self._runs = _runs(lattice.families)

    def _lattice(self, given: SmoothData, families: list[StructureFamily]) -> Lattice:
        return Lattice(families, given.prior, given.link_reach)

    def take_families(self, families: Sequence[StructureFamily]) -> None:
        """Replace the structures that it may have."""
        self.lattice = Lattice(families, self.prior, self.lattice.link_reach)
        self._runs = _runs(families)

    def basis(self, structure: Structure) -> Basis:
        def compute() -> Basis:
            own, (origin, transform) = self._banded(structure, self.rows), self._origin(structure)
            if transform is None:
                return Basis(self.columns, own.margins, own.positions)
            whole = self._pass(origin, self.rows)
            root = self.rows.cache.get(
                (self, "root", origin.key),
                lambda: Basis(self.columns, whole.margins, whole.positions),
            )
            return root.transformed(transform, own.margins, own.positions)

        return self.rows.cache.get((self, "basis", self._key(structure)), compute)

    def penalties(self, structure: Structure) -> Penalties:
        own, shape = self._banded(structure, self.rows), structure[self.lattice.inputs :]
        if self.prior.penalises_constant:
            return Penalties(self.prior.penalty(own, shape))
        means, improper = own.totals / own.totals.sum(), self.prior.improper_part(own, shape)
        return Penalties(self.prior.penalty(own, shape), None, means, improper)

    def sums(self, structure: Structure, rows: Rows) -> tuple[Floats, Floats]:
        own = self._banded(structure, rows)
        return own.gram, own.products

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats | None]:
        """Results show every smooth centred, under the prior's weights."""
        totals = self._banded(structure, self.rows).totals
        level = coefficients @ (totals / totals.sum())
        return self._on_grid(structure, coefficients - level[:, None]), level

    def parameters(self, path: Path) -> dict[str, Floats]:
        prior, shapes = self.prior, path.structures[:, self.lattice.inputs :]
        tau, lambda_ = np.clip(expit(path.logit_tau), *prior.tau_range), np.exp(path.log_lambda)
        if prior.fixed_lambda is not None:  # as given, without the rounding of a logarithm
            lambda_[:] = prior.fixed_lambda
        return {"tau": tau, "lambda": lambda_} | prior.report(self.smooth, shapes, tau, lambda_)

    def draws(
        self, path: Path, batches: dict[Structure, Batch], scale: float, sigma: Floats
    ) -> list[TermDraws]:
        prior, inputs, edf = self.prior, self.lattice.inputs, np.empty(len(sigma))
        by_basis: dict[posterior.Basis, list[Batch]] = {}
        for structure, batch in batches.items():
            edf[batch.draws], sizes = batch.edf, structure[:inputs]
            margins = self.lattice.family(structure).margins(sizes)
            by_basis.setdefault(posterior.Basis(margins, sizes), []).append(batch)
        own = self.parameters(path)
        parameters = {"tau": own.pop("tau"), "lambda": own.pop("lambda"), "edf": edf, **own}

        basis_of_draw, start = np.empty(len(edf), dtype=np.int64), 0
        flat: Floats = np.empty(sum(batch.coefficients.size for batch in batches.values()))
        for number, parts in enumerate(by_basis.values()):
            draws = np.concatenate([part.draws for part in parts])
            rows = np.concatenate([part.coefficients for part in parts])[draws.argsort()]
            flat[start : start + rows.size] = rows.T.ravel() * (scale / self.by_scale)
            basis_of_draw[draws], start = number, start + rows.size
        doubts = None
        if prior.follows_secants:  # seeded by the draws, and so by the fit's seed
            digits = path.logit_tau[-8:].copy().view(np.uint64).tolist()
            rng = np.random.default_rng([*map(ord, self.label), *digits])
            doubts = rng.standard_normal((inputs, 2, len(edf)))
        bases = tuple(by_basis)
        return [posterior.SmoothDraws(self.smooth, bases, basis_of_draw, flat, parameters, doubts)]

    def _on_grid(self, structure: Structure, coefficients: Floats) -> Floats:
        own = self._banded(structure, self.rows)
        if self._is_plane(structure):
            return (coefficients @ own.planes())[:, own.positions.ravel()]
        return own.to_grid(coefficients)

    def _is_plane(self, structure: Structure) -> bool:
        return not self.lattice.family(structure).curved and self.lattice.functions(structure) > 2

    def _key(self, structure: Structure) -> "_Key":
        """Structures that differ only in their penalty share a basis."""
        return self.lattice.family(structure), structure[: self.lattice.inputs]

    def _origin(self, structure: Structure) -> tuple[_Origin, Floats | None]:
        family, sizes = key = self._key(structure)
        margins = _margins(family, sizes)
        if run := self._runs.get(key):
            return run.origin, express(margins[0], run.origin.margins[0])
        if self._is_plane(structure):
            origin = _Origin("multilinear", family, margins)
            return origin, self._pass(origin, self.rows).planes()
        return _Origin(key, family, margins), None

    def _pass(self, origin: _Origin, rows: Rows) -> BandedBasis:
        return rows.cache.get(
            (self, "pass", origin.key),
            lambda: rows.spline_sums(self.columns, origin.family.smooth, origin.margins),
        )

    def _banded(self, structure: Structure, rows: Rows) -> BandedBasis:
        family, sizes = key = self._key(structure)
        if key not in self._runs and not self._is_plane(structure):
            return self._pass(self._origin(structure)[0], rows)

        def compute() -> BandedBasis:
            origin, transform = self._origin(structure)
            assert transform is not None
            return self._pass(origin, rows).coarsen(
                family.smooth, _margins(family, sizes), transform
            )

        return rows.cache.get((self, "coarsened", key), compute)


def _margins(family: StructureFamily, sizes: Structure) -> list[MarginalBasis]:
    return list(map(marginal_basis, family.margins(sizes), sizes))


_Key = tuple[StructureFamily, Structure]


class _Run(list[_Key]):
    """Small bases of a curve that share a pass."""

    @cached_property
    def origin(self) -> _Origin:
        finest = refine(*(_margins(*each)[0] for each in self))
        widest = max((each[0] for each in self), key=lambda each: each.smooth.margins[0].reach)
        return _Origin(("run", self[0]), widest, [finest])


def _runs(families: Sequence[StructureFamily]) -> dict[_Key, _Run]:
    """Part a curve's small bases of each degree, in order of size, into runs of two or more."""
    by_degree: dict[int, list[_Key]] = {}
    for family in families:
        if len(family.smooth.margins) == 1 and family.smooth.domain == "box":
            degree = family.smooth.margins[0].degree if family.curved else 1
            sizes = family.axes[0][family.axes[0] < TUNING.functions_per_root / 2].tolist()
            by_degree.setdefault(degree, []).extend((family, (size,)) for size in sizes)
    runs = {}
    for bases in by_degree.values():
        bases.sort(key=lambda basis: basis[1])
        numbers = np.cumsum([sizes for _, sizes in bases]) // TUNING.functions_per_root
        by_number: dict[int, _Run] = {}
        for number, basis in zip(numbers.tolist(), bases, strict=True):
            runs[basis] = run = by_number.setdefault(number, _Run())
            run.append(basis)
    return {basis: run for basis, run in runs.items() if len(run) > 1}


class _Restricted(SmoothTerm):
    """A smooth that is confined to a part of its splines, which makes its matrices dense.

    The prior is the smooth's own, given that it lies in the part. The basis of one function stands
    for zero, as in any smooth.
    """

    def _lattice(self, given: SmoothData, families: list[StructureFamily]) -> Lattice:
        if (least := given.smooth.least_sizes.prod()) > MAX_DENSE_FUNCTIONS:
            raise OptionError(
                f"{given.smooth.label} needs {least:,} basis functions, and a term with dense "
                f"matrices may have {MAX_DENSE_FUNCTIONS:,}. Lower k, or leave it out."
            )
        return Lattice(families, given.prior, link_reach=1.0)

    @abstractmethod
    def _find_part(self, whole: Basis) -> Floats:
        """Return orthonormal combinations of the functions, one to a row."""

    def _part(self, structure: Structure) -> Floats:
        whole = super().basis(structure)
        return self.rows.cache.get(
            (self, "part", self._key(structure)), lambda: self._find_part(whole)
        )

    def _restrict(self, structure: Structure, band: Floats) -> Floats:
        part = self._part(structure)
        return as_band(part @ as_dense(band) @ part.T, len(part))

    def basis(self, structure: Structure) -> Basis:
        whole = super().basis(structure)
        if whole.size == 1:
            return whole
        return self.rows.cache.get(
            (self, "restricted", self._key(structure)),
            lambda: whole.transformed(self._part(structure), whole.margins, whole.positions),
        )

    def penalties(self, structure: Structure) -> Penalties:
        whole = super().penalties(structure)
        if len(whole.penalty) == 1:
            return whole
        return Penalties(self._restrict(structure, whole.penalty), improper=whole.improper)

    def sums(self, structure: Structure, rows: Rows) -> tuple[Floats, Floats]:
        gram, products = super().sums(structure, rows)
        if len(gram) == 1:
            return gram, products
        return rows.cache.get(
            (self, "restricted sums", self._key(structure)),
            lambda: _Sums(self._restrict(structure, gram), self._part(structure) @ products),
        )

    def export(self, structure: Structure, coefficients: Floats) -> tuple[Floats, Floats | None]:
        if self.lattice.functions(structure) == 1:
            return np.zeros_like(coefficients), None
        return self._on_grid(structure, coefficients @ self._part(structure)), None


class CentredTerm(_Restricted):
    """A smooth that averages zero, though no linear column could take up its level."""

    def _find_part(self, whole: Basis) -> Floats:
        totals = self.rows.totals(whole.root)
        return null_space((totals if whole.transform is None else whole.transform @ totals)[None]).T


class InteractionTerm(_Restricted):
    """The products of splines that average zero along each input."""

    def _lattice(self, given: SmoothData, families: list[StructureFamily]) -> Lattice:
        def interacts(family: StructureFamily) -> bool:  # a cyclic input has no line to multiply
            sizes = [values[0] for values in family.axes[: len(given.smooth.margins)]]
            return min(sizes) > 1 or max(sizes) == 1

        return super()._lattice(given, list(filter(interacts, families)))

    def _is_plane(self, structure: Structure) -> bool:
        """Its straight part is the product of the inputs."""
        return False

    def _find_part(self, whole: Basis) -> Floats:
        totals = (
            self.rows.function_totals(self.columns, *each) for each in enumerate(whole.margins)
        )
        centred = [null_space(each[None]).T for each in totals]
        return reduce(np.kron, centred)[:, whole.positions.argsort(None)]
