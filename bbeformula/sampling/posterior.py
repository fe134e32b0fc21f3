"""The draws, in the data's units. Arrays hold the chains one after another."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bbeformula.arrays import Floats, Ints, Mask, chunks, group_rows
from bbeformula.splines import Margin, Smooth

if TYPE_CHECKING:
    from bbeformula.splines.tensor_basis import SparseRows

_ROWS_PER_PASS = 4096
_UNSUPPORTED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class SmoothDraws:
    """Draws of one centred smooth.

    Attributes
    ----------
    sizes : (draws, p)
        Each draw's number of basis functions per input.
    parameters
        ``tau``, ``lambda``, ``edf`` and whatever else the prior infers, each (draws,).
    coefficients
        For each distinct basis, in sorted order, a (functions, its draws) array.
    """

    smooth: Smooth
    sizes: Ints
    parameters: dict[str, Floats]
    coefficients: dict[tuple[int, ...], Floats]

    def evaluate(self, x: Floats, *, derivative: Sequence[int] | None = None) -> Floats:
        """Return every draw of the function, or of a derivative, as (draws, rows)."""
        values = np.empty((len(self.sizes), len(x)))
        for rows, sizes, design in self._designs(x, derivative):
            values[self._draws[sizes], rows] = design.times(self.coefficients[sizes]).T
        return values / self._units(derivative) if derivative else values

    def mean(self, x: Floats, *, derivative: Sequence[int] | None = None) -> Floats:
        """Return the mean of `evaluate` over the draws, from one pass per distinct basis."""
        total = np.zeros(len(x))
        for rows, sizes, design in self._designs(x, derivative):
            total[rows] += design.times(self._sums[sizes])
        return total / (len(self.sizes) * self._units(derivative))

    def unsupported(self, x: Floats) -> Mask:
        """Mark the rows where a tenth or more of the draws have no basis function left."""
        lacking = np.zeros(len(x))
        if self.smooth.domain == "data":
            for rows, sizes, design in self._designs(x, None):
                kept = self._sums[sizes][design.columns] != 0
                lacking[rows] += len(self._draws[sizes]) * ~(kept * design.values).any(axis=1)
        return lacking >= _UNSUPPORTED_SHARE * len(self.sizes)

    @cached_property
    def _draws(self) -> dict[tuple[int, ...], Ints]:
        return group_rows(self.sizes)

    @cached_property
    def _sums(self) -> dict[tuple[int, ...], Floats]:
        return {sizes: values.sum(axis=1) for sizes, values in self.coefficients.items()}

    def _units(self, derivative: Sequence[int] | None) -> float:
        pairs = zip(self.smooth.margins, derivative or (), strict=False)
        return math.prod((margin.upper - margin.lower) ** order for margin, order in pairs)

    def _designs(
        self, x: Floats, derivative: Sequence[int] | None
    ) -> Iterator[tuple[slice, tuple[int, ...], "SparseRows"]]:
        from bbeformula.splines.tensor_basis import Points

        for rows in chunks(len(x), _ROWS_PER_PASS):
            points = Points(self.smooth, self.smooth.to_unit(x[rows]), derivative)
            for sizes in self.coefficients:
                yield rows, sizes, points.rows(sizes)


@dataclass(frozen=True, eq=False)
class GroupDraws:
    """Draws of random intercepts, (draws, levels), and of their standard deviation."""

    label: str
    effects: Floats
    sd: Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    """All draws of a fit, and notes on where a prior rather than the data decided it."""

    chains: int
    draws: int
    sigma: Floats
    beta: Floats
    smooths: tuple[SmoothDraws, ...] = ()
    groups: tuple[GroupDraws, ...] = ()
    notes: tuple[str, ...] = ()

    def to_state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Split into what JSON can hold and named arrays."""
        arrays: dict[str, np.ndarray] = {"sigma": self.sigma, "beta": self.beta}
        for i, term in enumerate(self.smooths):
            arrays[f"smooth{i}.sizes"] = term.sizes
            arrays[f"smooth{i}.parameters"] = np.array(list(term.parameters.values()))
            arrays[f"smooth{i}.coefficients"] = np.concatenate(
                [values.ravel() for values in term.coefficients.values()]
            )
        for i, group in enumerate(self.groups):
            arrays[f"group{i}.effects"], arrays[f"group{i}.sd"] = group.effects, group.sd
        meta = {
            "chains": self.chains,
            "draws": self.draws,
            "smooths": [
                {**asdict(term.smooth), "parameters": list(term.parameters)}
                for term in self.smooths
            ],
            "groups": [group.label for group in self.groups],
            "notes": list(self.notes),
        }
        return meta, arrays

    @classmethod
    def from_state(cls, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """Undo `to_state`."""
        smooths = []
        for i, entry in enumerate(meta["smooths"]):
            margins = tuple(Margin(**margin) for margin in entry["margins"])
            sizes = arrays[f"smooth{i}.sizes"]
            shapes = {key: (math.prod(key), len(rows)) for key, rows in group_rows(sizes).items()}
            ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
            parts = np.split(arrays[f"smooth{i}.coefficients"], ends[:-1])
            smooths.append(
                SmoothDraws(
                    Smooth(entry["label"], margins, entry["domain"]),
                    sizes,
                    dict(zip(entry["parameters"], arrays[f"smooth{i}.parameters"], strict=True)),
                    {
                        key: part.reshape(shapes[key])
                        for key, part in zip(shapes, parts, strict=True)
                    },
                )
            )
        groups = tuple(
            GroupDraws(label, arrays[f"group{i}.effects"], arrays[f"group{i}.sd"])
            for i, label in enumerate(meta["groups"])
        )
        sigma, beta, notes = arrays["sigma"], arrays["beta"], tuple(meta["notes"])
        return cls(meta["chains"], meta["draws"], sigma, beta, tuple(smooths), groups, notes)
