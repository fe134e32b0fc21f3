"""Products of bases with vectors and with each other, computed when first wanted."""

import numpy as np

from bbeformula.arrays import Floats, Ints
from bbeformula.compiler import ZERO, compiled
from bbeformula.linalg.sparse_rows import (
    add_cross_products,
    add_product,
    add_transposed_product,
)
from bbeformula.sampling.kernels.store import LINEAR, Layout, Store
from bbeformula.splines.kernels import evaluate_pieces, multiply_rows

_ROWS_PER_PASS = 4_096
_MOST_CACHED_ROW_ENTRIES = 5_000_000  # 80 MB
_MOST_CACHED_CROSS_ENTRIES = 25_000_000  # 200 MB
_ENTRIES_PER_ROW = 4  # of a transform, up to which it beats a pass over the rows
_SCRAMBLER = 0x2545F4914F6CDD1D


@compiled
def _key(first: int, second: int) -> int:
    """Pair two numbers one to one. A dict's hash is the key itself, so its low bits must vary."""
    return (first << 31) + (second + first * _SCRAMBLER) % 2**31


@compiled
def _rows(store: Store, basis: int, start: int) -> tuple[Ints, Floats]:
    """Return the uncentred design for one pass's rows, as sparse rows."""
    key = _key(basis, start // _ROWS_PER_PASS)
    if key in store.rows:
        return store.rows[key]
    layout, end = store.layouts[basis], min(start + _ROWS_PER_PASS, len(store.weights))
    columns, values = np.zeros((end - start, 1), np.int64), np.empty((end - start, 1))
    for row in range(end - start):
        values[row, 0] = layout.by[start + row] if len(layout.by) else 1.0
    for axis in range(len(layout.margins)):
        size, breaks, functions, powers = store.pieces[layout.margins[axis]]
        own = evaluate_pieces(layout.unit[axis][start:end], breaks, functions, powers, ZERO)
        columns, values = multiply_rows(columns, values, own[0], own[1], size)
    for row in range(end - start):
        for a in range(columns.shape[1]):
            # A function that was left out is zero in every row, so any column serves for it.
            columns[row, a] = max(layout.positions[columns[row, a]], 0)

    if store.cached[1] > _MOST_CACHED_ROW_ENTRIES:
        store.rows.clear()
        store.cached[1] = 0
    store.rows[key] = columns, values
    store.cached[1] += values.size
    return columns, values


@compiled
def add_fit(store: Store, basis: int, coefficients: Floats, total: Floats) -> None:
    """Add the centred design times these coefficients to ``total``."""
    means, layout, level = store.sums[basis].means, store.layouts[basis], 0.0
    for j in range(len(means)):
        level += means[j] * coefficients[j]
    centred = coefficients.copy()
    for j in range(len(means)):
        centred[j] -= level
    if layout.parent != basis:  # whose rows are more likely to be at hand
        centred = np.dot(centred, layout.transform)
    for start in range(0, len(total), _ROWS_PER_PASS):
        columns, values = _rows(store, layout.parent, start)
        add_product(columns, values, centred, total[start : start + _ROWS_PER_PASS])


@compiled
def project(store: Store, basis: int, column: Floats) -> Floats:
    """Return the product of the centred design with a column."""
    layout = store.layouts[basis]
    total = np.zeros(len(store.sums[layout.parent].gram))
    for start in range(0, len(column), _ROWS_PER_PASS):
        columns, values = _rows(store, layout.parent, start)
        add_transposed_product(columns, values, column[start : start + _ROWS_PER_PASS], total)
    if layout.parent != basis:
        total = np.dot(layout.transform, total)
    _centre(total.reshape(-1, 1), store.sums[basis].means)
    return total


@compiled
def cross(store: Store, first: int, second: int) -> Floats:
    """Return B1'WB2 for two centred designs."""
    low, high = min(first, second), max(first, second)
    if low == LINEAR:
        products = store.sums[high].products[:, :-1].T
    else:
        found = store.crosses.get(_key(low, high))
        products = _compute_cross(store, low, high) if found is None else found
    return products if first == low else products.T


@compiled
def _compute_cross(store: Store, first: int, second: int) -> Floats:
    """Go through a parent where that pays, by a rule that does not ask what is cached."""
    one, other, rows = store.layouts[first], store.layouts[second], len(store.weights)
    if other.parent != second and _needs_parent(other, rows):
        total = np.dot(_cross_with_parent(store, first, other.parent), other.transform.T)
    elif one.parent != first and _needs_parent(one, rows):
        total = np.dot(one.transform, _cross_with_parent(store, second, one.parent).T)
    else:
        total = _cross_of_rows(store, first, second)
    _centre(total, store.sums[first].means)
    _centre(total.T, store.sums[second].means)
    return _keep(store, _key(first, second), total)


@compiled
def _needs_parent(layout: Layout, rows: int) -> bool:
    """A basis that is only a part of its margins' products has no rows of its own."""
    is_part = len(layout.transform) < len(layout.positions)
    return is_part or layout.transform.size < _ENTRIES_PER_ROW * rows


@compiled
def _cross_with_parent(store: Store, basis: int, parent: int) -> Floats:
    """Return the uncentred cross-product, which is kept under a negative key."""
    key, layout = -_key(basis, parent), store.layouts[basis]
    if key in store.crosses:
        return store.crosses[key]
    if layout.parent == basis:
        return _keep(store, key, _cross_of_rows(store, basis, parent))
    of_parents = -_key(layout.parent, parent)
    if of_parents not in store.crosses:
        _keep(store, of_parents, _cross_of_rows(store, layout.parent, parent))
    return _keep(store, key, np.dot(layout.transform, store.crosses[of_parents]))


@compiled
def _cross_of_rows(store: Store, first: int, second: int) -> Floats:
    total = np.zeros((len(store.sums[first].gram), len(store.sums[second].gram)))
    for start in range(0, len(store.weights), _ROWS_PER_PASS):
        one, other = _rows(store, first, start), _rows(store, second, start)
        weights = store.weights[start : start + _ROWS_PER_PASS]
        add_cross_products(one[0], one[1], other[0], other[1], weights, total)
        if len(store.links):
            _add_linked(store, one, second, start, total)
            mirrored = np.zeros((total.shape[1], total.shape[0]))
            _add_linked(store, other, first, start, mirrored)
            for j in range(total.shape[0]):
                for k in range(total.shape[1]):
                    total[j, k] += mirrored[k, j]
    return total


@compiled
def _add_linked(
    store: Store, rows: tuple[Ints, Floats], basis: int, start: int, total: Floats
) -> None:
    """Add the products of one pass's rows with the next row of a basis."""
    (columns, values), links = rows, store.links[start:]
    following, last = _rows(store, basis, start), len(columns) - 1
    add_cross_products(
        columns[:last], values[:last], following[0][1:], following[1][1:], links, total
    )
    if last < len(links):
        following = _rows(store, basis, start + _ROWS_PER_PASS)
        add_cross_products(
            columns[last:], values[last:], following[0], following[1], links[last:], total
        )


@compiled
def _centre(products: Floats, means: Floats) -> None:
    """Turn B'A into the centred basis's product with A. The functions sum to one."""
    for c in range(products.shape[1]):
        of_constant = 0.0
        for j in range(len(means)):
            of_constant += products[j, c]
        for j in range(len(means)):
            products[j, c] -= means[j] * of_constant


@compiled
def _keep(store: Store, key: int, products: Floats) -> Floats:
    if store.cached[0] > _MOST_CACHED_CROSS_ENTRIES:
        store.crosses.clear()
        store.cached[0] = 0
    store.crosses[key] = products
    store.cached[0] += products.size + 20  # for the entry itself
    return products
