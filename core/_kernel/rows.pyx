"""A set of rows, and what is worked out for each. The losses read and fill these columns."""

cimport cython

from core._kernel.algebra cimport outer_sum, padded, scratch, take


@cython.final
cdef class Rows:
    cdef int add_squares(self, double* matrix, const double* weights) except -1:
        """Add each row's weighted outer product, on and below the diagonal."""
        outer_sum(matrix, self.size, self.stride).add_rows(self.values, weights, self.count)


cdef Rows make_rows(int count, int size):
    cdef Rows rows = Rows.__new__(Rows)
    rows.count, rows.size, rows.stride = count, size, padded(size)
    rows.memory = scratch(count * (rows.stride + 11))
    cdef double* memory = rows.memory.data
    rows.values = take(&memory, count * rows.stride)
    rows.targets, rows.weights = take(&memory, count), take(&memory, count)
    rows.exposures, rows.buckets = take(&memory, count), take(&memory, count)
    rows.predictors = take(&memory, count)
    rows.slopes, rows.curvatures = take(&memory, count), take(&memory, count)
    rows.leverages, rows.doubts = take(&memory, count), take(&memory, count)
    rows.priorities, rows.folding = take(&memory, count), take(&memory, count)
    return rows
