"""What compiled code knows of the bases in use, each by a number."""

from typing import NamedTuple

import numpy as np
from numba.experimental import structref

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import RecordType, compiled

#: The number of the basis that the orthonormal linear columns make.
LINEAR = 0


class Sums(NamedTuple):
    """A basis's sums over the rows, as in a `Pencil`. ``means`` may be empty."""

    gram: Floats
    information: Floats
    products: Floats
    means: Floats


class Pieces(NamedTuple):
    """One input's functions, as in a `MarginalBasis`."""

    size: int
    breaks: Floats
    functions: Ints
    powers: Floats


class Layout(NamedTuple):
    """How to evaluate a basis at the rows.

    Attributes
    ----------
    unit, by
        The inputs in the unit cube, (p, n), and the column that multiplies it, which may be empty.
    margins, positions
        The number of each input's `Pieces`, and the place in band order of each of their products.
    parent, transform
        Row j of ``transform`` writes function j in the basis numbered ``parent``, unless that is
        this basis itself.
    """

    unit: Floats
    by: Floats
    margins: Ints
    positions: Ints
    parent: int
    transform: Floats


@structref.register
class _StoreType(RecordType):
    pass


class Store(structref.StructRefProxy):
    """Python holds this as a handle; only compiled code sees its fields."""

    #: The rows' precision: its diagonal, and the entries beside that, which may be none.
    weights: Floats
    links: Floats
    sums: dict[int, Sums]
    layouts: dict[int, Layout]
    pieces: dict[int, Pieces]
    penalties: dict[int, Floats]
    #: What was computed from those, and how many values each of the two holds.
    crosses: dict[int, Floats]
    rows: dict[int, tuple[Ints, Floats]]
    cached: Ints


structref.define_proxy(Store, _StoreType, list(Store.__annotations__))


@compiled
def new_store(
    weights: Floats, links: Floats, linear: Sums, layout: Layout, pieces: Pieces
) -> Store:
    """Start with the linear columns. The last two arguments only show the types of their kind."""
    return Store(
        weights,
        links,
        {LINEAR: linear},
        {LINEAR: layout},
        {LINEAR: pieces},
        {LINEAR: np.zeros(linear.gram.shape)},
        {LINEAR: linear.gram},
        {LINEAR: (pieces.functions, layout.transform)},
        np.zeros(2, np.int64),
    )


@compiled
def add_pieces(store: Store, number: int, pieces: Pieces) -> None:
    store.pieces[number] = pieces


@compiled
def add_basis(store: Store, number: int, sums: Sums, layout: Layout) -> None:
    store.sums[number], store.layouts[number] = sums, layout


@compiled
def add_penalty(store: Store, number: int, penalty: Floats) -> None:
    store.penalties[number] = penalty
