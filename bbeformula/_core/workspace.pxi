# Products of the terms' bases with each other and with vectors, computed when first wanted.
#
# Nothing here reads the data. The cross-products of roots and the tiles of their designs are asked
# of `sampling.rows.Rows`, and every other basis is a transform of its root.


cdef struct Entry:
    int64_t first, second
    void* value


@cython.final
cdef class Table:
    """A map from pairs of numbers to pointers, which can be read without the GIL."""

    cdef Entry* entries
    cdef Index capacity, count

    def __cinit__(self):
        self.reset(64)

    def __dealloc__(self):
        free(self.entries)

    cdef int reset(self, Index capacity) except -1 nogil:
        entries = <Entry*>allocate(capacity, sizeof(Entry))
        free(self.entries)
        self.entries, self.capacity, self.count = entries, capacity, 0
        return 0

    cdef inline Entry* find(self, int64_t first, int64_t second) noexcept nogil:
        """Return a key's entry, whose value is NULL if it has none."""
        cdef uint64_t mixed = <uint64_t>first * 0x9E3779B97F4A7C15ULL + <uint64_t>second
        mixed *= 0xBF58476D1CE4E5B9ULL
        cdef Index i = (mixed >> 32) & (self.capacity - 1)
        while (
            self.entries[i].value != NULL
            and (self.entries[i].first != first or self.entries[i].second != second)
        ):
            i = (i + 1) & (self.capacity - 1)
        return self.entries + i

    cdef int put(self, int64_t first, int64_t second, void* value) except -1 nogil:
        if 2 * self.count >= self.capacity:
            old, self.entries = self.entries, <Entry*>allocate(2 * self.capacity, sizeof(Entry))
            self.capacity *= 2
            for i in range(self.capacity // 2):
                if old[i].value != NULL:
                    self.find(old[i].first, old[i].second)[0] = old[i]
            free(old)
        self.find(first, second)[0] = Entry(first, second, value)
        self.count += 1
        return 0


cdef inline Index root_size(Structure* structure) noexcept nogil:
    return structure.size if structure.basis == structure.root else structure.transform.columns


cdef object root_of(Structure* structure):
    return (<Pencil>structure.owner).basis.root


cdef object as_array(const double* values, Index count):
    return np.asarray(<double[:count]><double*>values)


cdef void centre(const double* means, Matrix products) noexcept nogil:
    """Turn B'A into the centred basis's product with A. The functions sum to one."""
    for c in range(products.columns if means != NULL else 0):
        column, of_constant = products.data + c * products.across, 0.0
        for j in range(products.rows):
            of_constant += column[j * products.down]
        for j in range(products.rows):
            column[j * products.down] -= means[j] * of_constant


@cython.final
cdef class Workspace:
    """One thread's products. They are all forgotten when they take more than ``most_bytes``.

    So a pointer that a method returns is good only until the next call.
    """

    cdef object rows
    cdef bint is_summed  # so that the rows have no tiles, and make their own products
    cdef const double[::1] weights, links
    cdef const uint8_t[:, ::1] overlap
    cdef Index linear, tile_rows, most_bytes, held_bytes, spare
    cdef Table centred, uncentred, tiles
    cdef list held
    cdef double* unused
    cdef Buffer slots, in_root, shifted

    def __init__(self, rows, overlap, Index tile_rows, Index most_bytes):
        self.rows, self.weights, self.links = rows, rows.weights, rows.links
        self.is_summed = rows.is_summed
        self.overlap, self.linear = overlap.view(np.uint8), len(overlap) - 1
        self.tile_rows, self.most_bytes = tile_rows, most_bytes
        self.forget()

    def __dealloc__(self):
        release(&self.slots, 1)
        release(&self.in_root, 1)
        release(&self.shifted, 1)

    cdef int forget(self) except -1 with gil:
        self.centred, self.uncentred, self.tiles, self.held = Table(), Table(), Table(), []
        self.held_bytes = self.spare = 0
        return 0

    cdef hold(self, value):
        self.held.append(value)
        self.held_bytes += value.nbytes
        return value

    cdef double* take(self, Index count) except NULL nogil:
        """Cut room from a large array, since most products are small and the GIL is slow to get."""
        if count >= self.spare:
            self.spare = max(count + 1, 1 << 16)
            with gil:
                self.unused = data_of(self.hold(np.empty(self.spare)))
        self.unused += count
        self.spare -= count
        return self.unused - count

    cdef double* cross_of_roots(self, Structure* first, Structure* second) except NULL nogil:
        found = <double*>self.uncentred.find(first.root, second.root).value
        if found == NULL:
            with gil:
                found = as_matrix(self.hold(self.rows.cross(root_of(first), root_of(second)))).data
            self.uncentred.put(first.root, second.root, found)
        return found

    cdef double* cross_with_root(self, Structure* first, Structure* second) except NULL nogil:
        """Return the product of the first's root with the second basis."""
        cdef Index rows = root_size(first)
        found = <double*>self.uncentred.find(first.root, second.basis).value
        if found == NULL:
            found = self.cross_of_roots(first, second)
            if second.basis != second.root:
                of_roots = dense(found, rows, root_size(second))
                found = self.take(rows * second.size)
                multiply(
                    1.0, of_roots, transposed(second.transform), 0.0,
                    dense(found, rows, second.size),
                )
                self.uncentred.put(first.root, second.basis, found)
        return found

    cdef int cross(self, Structure* first, Structure* second, Matrix* out) except -1 nogil:
        """Point ``out`` at B1'WB2, for the centred bases of two terms."""
        if second.term < first.term:  # one order, so that rounding does not depend on who asks
            self.cross(second, first, out)
            out[0] = transposed(out[0])
            return 0
        if second.term == self.linear:
            out[0] = some_columns(first.products, 0, second.size)
            return 0
        out[0] = dense(
            <double*>self.centred.find(first.basis, second.basis).value, first.size, second.size
        )
        if out.data != NULL:
            return 0
        if self.held_bytes > self.most_bytes:
            self.forget()
        out.data = self.take(first.size * second.size)
        if not self.overlap[first.term, second.term]:
            clear(out.data, first.size * second.size)
        elif first.basis == first.root:
            copy(self.cross_with_root(first, second), out.data, first.size * second.size)
        else:
            half = dense(self.cross_with_root(first, second), root_size(first), second.size)
            multiply(1.0, first.transform, half, 0.0, out[0])
        centre(first.means, out[0])
        centre(second.means, transposed(out[0]))
        return self.centred.put(first.basis, second.basis, out.data)

    cdef Tile* tile(self, Structure* structure, Index number) except NULL nogil:
        found = <Tile*>self.tiles.find(structure.root, number).value
        if found == NULL:
            if self.held_bytes > self.most_bytes:
                self.forget()
            with gil:
                design = self.hold(self.rows.design(root_of(structure), number))
                found = &(<Design?>design).tile
            self.tiles.put(structure.root, number, found)
        return found

    cdef int add_fit(
        self, Structure* structure, double sign, const double* coefficients, double* total
    ) except -1 nogil:
        """Add ``sign`` times a centred basis times its coefficients to a column."""
        cdef Index size = structure.size
        if size <= (structure.means != NULL):
            return 0
        level = 0.0 if structure.means == NULL else dot(structure.means, coefficients, size)
        own = reserve(&self.shifted, size)
        for j in range(size):
            own[j] = sign * (coefficients[j] - level)
        if structure.basis != structure.root:
            clear(reserve(&self.in_root, root_size(structure)), root_size(structure))
            add_product(1.0, transposed(structure.transform), own, self.in_root.data)
            own = self.in_root.data
        if self.is_summed:
            with gil:
                column = as_array(total, self.weights.shape[0])
                self.rows.add_fit(root_of(structure), as_array(own, root_size(structure)), column)
            return 0
        for number in range(
            structure.start // self.tile_rows, (structure.stop - 1) // self.tile_rows + 1
        ):
            tile = self.tile(structure, number)
            add_tile_fit(tile, own, reserve(&self.slots, tile.slots), total)
        return 0

    cdef int project(self, Structure* structure, const double* column, double* out) except -1 nogil:
        """Fill in the product of a centred basis with a column."""
        clear(out, structure.size)
        if structure.size <= (structure.means != NULL):
            return 0
        own = out
        if structure.basis != structure.root:
            own = reserve(&self.in_root, root_size(structure))
        clear(own, root_size(structure))
        if self.is_summed:
            with gil:
                given = as_array(column, self.weights.shape[0])
                projected = self.rows.project(root_of(structure), given)
                as_array(own, root_size(structure))[:] = projected
        else:
            last = (structure.stop - 1) // self.tile_rows
            for number in range(structure.start // self.tile_rows, last + 1):
                tile = self.tile(structure, number)
                sums = reserve(&self.slots, tile.slots * tile.length)
                add_tile_projection(tile, column, sums, own)
        if own != out:
            add_product(1.0, structure.transform, own, out)
        centre(structure.means, dense(out, structure.size, 1))
        return 0

    cdef int weigh(self, const double* column, double* out) except -1 nogil:
        """Multiply a column by the rows' precision, which has ``links`` beside its diagonal."""
        if self.is_summed:
            with gil:
                count = self.weights.shape[0]
                as_array(out, count)[:] = self.rows.weigh(as_array(column, count))
            return 0
        for i in range(self.weights.shape[0]):
            out[i] = self.weights[i] * column[i]
        for i in range(self.links.shape[0]):
            out[i] += self.links[i] * column[i + 1]
            out[i + 1] += self.links[i] * column[i]
        return 0

    def cross_product(self, Pencil first, Pencil second):
        """Return B1'WB2, for the centred bases of two terms."""
        cdef Matrix products
        result = np.empty((first.size, second.size))
        self.cross(&first.structure, &second.structure, &products)
        place(products, as_matrix(result))
        return result
