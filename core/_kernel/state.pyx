"""An estimator's numbers, and their stored order."""

import numpy as np

from core._kernel.algebra cimport copy, exchange, padded, scratch, take
from core._kernel.arrays cimport numbers_of


cdef class State:
    """Scalars, then vectors, then matrices, each in the order in which they were claimed.

    Stored matrices are lower triangles by rows. So the numbers of a narrower model are a prefix of
    each part, and loading them pads with zeros. The first scalar is the number of rows.
    """

    cdef int allocate(self, int size, Layout layout) except -1:
        self.size, self.stride, self.layout = size, padded(size), layout
        self.memory = scratch(
            padded(layout.scalars) + (layout.vectors + layout.matrices * self.stride) * self.stride
        )

    cdef void* claim_scalars(self, size_t size_in_bytes) noexcept:
        cdef double* scalars = self.memory.data + self.claimed.scalars
        self.claimed.scalars += size_in_bytes // sizeof(double)
        return scalars

    cdef double* claim_vector(self) noexcept:
        cdef double* vectors = self.memory.data + padded(self.layout.scalars)
        self.claimed.vectors += 1
        return vectors + (self.claimed.vectors - 1) * self.stride

    cdef double* claim_matrix(self) noexcept:
        self.claimed.matrices += 1
        return self.matrix(self.claimed.matrices - 1)

    cdef double* matrix(self, int index) noexcept:
        cdef int vectors_before = self.layout.vectors + index * self.stride
        return self.memory.data + padded(self.layout.scalars) + vectors_before * self.stride

    cdef double* transfer(self, double* packed, Layout layout, int size, bint store) noexcept:
        """Copy that much of each part to or from `packed`, and return where it ends there."""
        cdef double* vectors = self.memory.data + padded(self.layout.scalars)
        cdef int i, j
        exchange(&packed, self.memory.data, layout.scalars, store)
        for i in range(layout.vectors):
            exchange(&packed, vectors + i * self.stride, size, store)
        for i in range(layout.matrices):
            for j in range(size):
                exchange(&packed, self.matrix(i) + j * self.stride, j + 1, store)
        return packed

    @property
    def n(self):
        return int(self.memory.data[0])

    def dump(self):
        cdef double[::1] numbers = np.empty(packed_length(self.layout, self.size))
        self.transfer(&numbers[0], self.layout, self.size, True)
        return numbers.base

    def load(self, const double[::1] numbers, int size, int version):
        """Fill a new estimator with the dump of one of this size or smaller."""
        if size > self.size or numbers.shape[0] != packed_length(self.layout, size):
            raise ValueError("its length does not match its settings")
        check_count(numbers[0])
        self.transfer(<double*>&numbers[0], self.layout, size, False)

    cdef object export(self, const double* matrix, int first):
        cdef int i, size = self.size - first
        exported = np.empty((size, size))
        cdef double* out = numbers_of(exported)
        for i in range(first, self.size):
            copy(take(&out, size), matrix + i * self.stride + first, size)
        return exported


cdef int check_count(double n) except -1:
    if not 0 <= n < 2.0**53:
        raise ValueError("its row count is impossible")
