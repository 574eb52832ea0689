"""Which of the user's columns have only two values, as a category's do."""

cimport cython

from core._kernel.algebra cimport copy, loops

COLUMNS_LAYOUT = Layout(0, 3, 0)


@cython.final
cdef class Columns:
    cdef void adopt(self, const double* low, const double* high, const double* varied) noexcept:
        copy(self.low, low, self.size)
        copy(self.high, high, self.size)
        copy(self.varied, varied, self.size)

    cdef void observe(self, const double* rows, int count, bint are_first) noexcept:
        cdef double value
        cdef int i, j
        if are_first:
            copy(self.low, rows, self.size)
            copy(self.high, rows, self.size)
        if not loops.has_third(rows, self.low, self.high, self.varied, count, self.stride):
            return
        for i in range(count):
            for j in range(self.size):
                value = rows[i * self.stride + j]
                if not self.varied[j] and value != self.low[j] and value != self.high[j]:
                    self.varied[j] = self.low[j] != self.high[j]
                    self.low[j], self.high[j] = min(self.low[j], value), max(self.high[j], value)


cdef Columns claim_columns(Summary model):
    cdef Columns columns = Columns.__new__(Columns)
    columns.size, columns.stride = model.size, model.stride
    columns.low, columns.high = model.claim_vector(), model.claim_vector()
    columns.varied = model.claim_vector()
    return columns
