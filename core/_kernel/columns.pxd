cimport cython

from core._kernel.state cimport Layout
from core._kernel.summary cimport Summary


@cython.final
cdef class Columns:
    cdef int size, stride
    cdef double* low  # by column: its two values, until `varied` says it has more
    cdef double* high
    cdef double* varied

    cdef void adopt(self, const double* low, const double* high, const double* varied) noexcept
    cdef void observe(self, const double* rows, int count, bint are_first) noexcept

    cdef inline double gap(self, int j) noexcept:
        """The distance between column j's values if it has two, else 0."""
        return 0 if self.varied[j] else self.high[j] - self.low[j]


cdef Layout COLUMNS_LAYOUT
cdef Columns claim_columns(Summary model)
