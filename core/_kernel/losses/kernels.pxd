cimport cython

from core._kernel.algebra cimport Scratch
from core._kernel.rows cimport Rows


# What the kernels' widths follow, as of the last close.
cdef struct Scales:
    double rows, weight  # how many are remembered, and their mean weight
    double span          # of the targets
    double typical       # the step between neighbouring targets
    double rounding      # the step to which they are rounded


@cython.final
cdef class Kernels:
    cdef double quantile, spread  # q, and q (1 - q)
    cdef double hall_sheather
    cdef Scales* scales
    cdef double sparsity     # 1 / density at the quantile, of all rows together
    cdef Scratch memory
    # By row:
    cdef double* under_hessian  # its leverage there
    cdef double* sparsities
    cdef double* cores       # the half-width with which it is folded,
    cdef double* widths      # and the one in use

    cdef int make_room(self, int rows) except -1
    cdef double measure(self, int i, double leverage) noexcept
    cdef double narrowest(self) noexcept
    cdef double density(self, double error, double width) noexcept
    cdef void smooth(self, Rows rows, int i, double predictor) noexcept
    cdef double nearness(self, Rows rows, int i) noexcept
