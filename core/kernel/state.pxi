# An estimator's numbers, and their stored order.


cdef class State:
    """Scalars, then vectors, then symmetric matrices, then kept rows.

    Stored matrices are lower triangles by rows, and a kept row is (y, weight, features). So the
    numbers of a narrower model are a prefix of each part, and loading them pads with zeros.
    A kept row's weight is negated once its score is in V.
    """

    cdef Scratch memory
    cdef readonly int size
    cdef int stride, scalars, vectors, matrices
    cdef double* kept
    cdef int kept_count, kept_room, kept_limit

    def __dealloc__(self):
        free(self.kept)

    cdef int allocate(self, int size, int scalars, int vectors, int matrices) except -1:
        self.size, self.stride = size, padded(size)
        self.scalars, self.vectors, self.matrices = scalars, vectors, matrices
        self.memory = scratch(padded(scalars) + (vectors + matrices * self.stride) * self.stride)

    cdef inline double* vector(self, int index) noexcept:
        return self.memory.data + padded(self.scalars) + index * self.stride

    cdef inline double* matrix(self, int index) noexcept:
        return self.vector(self.vectors + index * self.stride)

    cdef inline double* kept_row(self, int index) noexcept:
        return self.kept + index * (self.size + 1)

    cdef double* keep_row(self) except NULL:
        cdef void* moved
        cdef int room = 2 * self.kept_room + 8
        if self.kept_count == self.kept_room:
            moved = realloc(self.kept, room * (self.size + 1) * sizeof(double))
            if moved == NULL:
                raise MemoryError
            self.kept, self.kept_room = <double*>moved, room
        self.kept_count += 1
        return self.kept_row(self.kept_count - 1)

    cdef Py_ssize_t fixed_count(self, Py_ssize_t size) noexcept:
        return self.scalars + self.vectors * size + self.matrices * size * (size + 1) // 2

    cdef double* transfer(self, double* packed, int size, bint store) noexcept:
        """Copy all but the kept rows to or from `packed`, and return where they end in it."""
        cdef int i, j
        packed = exchange(packed, self.memory.data, self.scalars, store)
        for i in range(self.vectors):
            packed = exchange(packed, self.vector(i), size, store)
        for i in range(self.matrices):
            for j in range(size):
                packed = exchange(packed, self.matrix(i) + j * self.stride, j + 1, store)
        return packed

    @property
    def n(self):
        return int(self.memory.data[0])

    def dump(self):
        cdef int kept = self.kept_count * (self.size + 1)
        numbers = np.empty(self.fixed_count(self.size) + kept)
        cdef double[::1] view = numbers
        cdef double* end = self.transfer(&view[0], self.size, True)
        if kept:
            copy(end, self.kept, kept)
        return numbers

    def load(self, const double[::1] numbers, int size):
        """Fill a new estimator with the dump of one of this size or smaller."""
        cdef Py_ssize_t rest = numbers.shape[0] - self.fixed_count(size), i
        if size > self.size or rest < 0 or rest % (size + 1) or rest > self.kept_limit * (size + 1):
            raise ValueError("its length does not match its settings")
        if not 0 <= numbers[0] < 2.0**53:
            raise ValueError("its row count is impossible")
        cdef double* packed = self.transfer(<double*>&numbers[0], size, False)
        cdef double* row
        for i in range(rest // (size + 1)):
            row = self.keep_row()
            clear(row, self.size + 1)
            packed = exchange(packed, row, size + 1, False)

    cdef object export(self, const double* matrix, int first):
        out = np.empty((self.size - first, self.size - first))
        cdef double[:, ::1] view = out
        cdef int i
        for i in range(first, self.size):
            copy(&view[i - first, 0], matrix + i * self.stride + first, self.size - first)
        return out


cdef inline int padded(int count) noexcept:
    return (count + 7) & ~7


cdef inline double* exchange(double* packed, double* live, int count, bint store) noexcept:
    if store:
        copy(packed, live, count)
    else:
        copy(live, packed, count)
    return packed + count
