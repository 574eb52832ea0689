cimport cython

from core._kernel.state cimport Layout
from core._kernel.summary cimport Bread, Summary


cdef struct Moments:
    double sizes, squares, cubes         # of the rows' weighted slopes
    double batch_squares, batch_fourths  # of the batches' sums of them
    double next_sample                   # the row number


@cython.final
cdef class Influence:
    cdef Moments* moments
    cdef int size, stride
    # By coefficient: powers of what the other columns leave of its column, weighted by information.
    cdef double* squares
    cdef double* cubes
    cdef double* fourths

    cdef void add_slopes(self, const double* slopes, int count) noexcept
    cdef void add_batch(self, double slope) noexcept
    cdef void add_row(self, Bread bread, double weight) noexcept
    cdef void drop_stale(self, Bread bread) noexcept
    cdef void forget(self, double factor) noexcept
    cdef double lean(self, int j) noexcept
    cdef double evenness(self, int j) noexcept


cdef Layout INFLUENCE_LAYOUT
cdef Influence claim_influence(Summary model)
