cimport cython

from core._kernel.algebra cimport Pivots, Scratch, loops, quadratic
from core._kernel.hashing cimport BUCKETS
from core._kernel.state cimport Layout, State


cdef struct Counts:
    double n
    double weights       # sum of all rows' weights
    double mass          # the same for rows in `hessian`, after forgetting
    double batch_mass
    double batch_rows    # l
    double batch_limit   # 0 until the first batch has closed
    double batch_start
    double boost         # what forgetting makes a new row weigh against those in `hessian`
    double y_shift
    double admission     # the priority that a row needs to be kept, while there is no room for all
    double sheared       # whether `shear` is in use


cdef struct KeptRow:
    double target
    double weight
    double exposure
    float scored        # whether its score is in V already
    float bucket
    double features[1]  # as the user gave them, and as many as there are


# An inverse with its rows turned to the user's coefficients, and the diagonal that goes with it.
@cython.final
cdef class Bread:
    cdef Scratch memory
    cdef double* rows
    cdef double* variances
    cdef double* product  # set by `multiply`
    cdef int size, stride
    cdef int turned       # how many rows, from the first, differ from the inverse's
    cdef const double* inverse

    cdef void multiply(self, const double* a, const double* by_inverse=*) noexcept

    cdef inline double* row(self, int j) noexcept:
        return self.rows + j * self.stride


cdef class Summary(State):
    cdef Counts* counts
    cdef int first  # column 0 is always the constant; without an intercept it is not fitted
    cdef bint plug_in
    cdef double growth           # of `boost`, for each row
    cdef double* centre
    cdef double* estimate        # x, for centred columns and a shifted target
    cdef double* gradient        # of the quadratic at x
    cdef double* batch_gradient  # g
    cdef double* concentration   # by coefficient: sum of the batches' squared shares of it
    cdef double* unseen          # by coefficient: share of its variance that fitting hid from V
    cdef double* nonzero         # by column: rows that are not zero
    cdef double* noise           # by column: squares in `hessian` that a shear left in doubt
    cdef double* hessian         # H
    cdef double* batch_hessian   # Hb
    cdef double* scores          # V
    cdef double* shear           # T - I, below the diagonal; the last matrix, stored only if used
    cdef double* gradients[4 + BUCKETS]  # the sums of rows, which change with the basis as rows do
    cdef int gradient_count
    cdef double* kept
    cdef int kept_count, kept_room
    # Derived from the above by `refresh`, and not stored.
    cdef Scratch derived
    cdef double* inverse
    cdef double* capped
    cdef int rank

    cdef int lay_out(self, settings, int size, Layout more) except -1
    cdef double* claim_gradient(self) noexcept
    cdef int copy_from(self, Summary other) except -1
    cdef int reserve(self, int rows) except -1
    cdef KeptRow* keep_row(self) except NULL
    cdef int refresh(self) except -1
    cdef void fill_noise(self, double* noise, const double* matrix) noexcept
    cdef Pivots invert(self, const double* matrix, double* inverse, double* capped) except *
    cdef void apply_shear(self, double* row) noexcept
    cdef void coefficient(self, double* mix, int j) noexcept
    cdef Bread bread(self, const double* inverse)

    cdef inline int kept_width(self) noexcept:
        return sizeof(KeptRow) // sizeof(double) + self.size - 2

    cdef inline KeptRow* kept_row(self, int i) noexcept:
        return <KeptRow*>(self.kept + i * self.kept_width())

    cdef inline double form(self, const double* symmetric, const double* a) noexcept:
        return quadratic(symmetric, a, self.size, self.stride)

    cdef inline void forms(
        self, double* out, const double* symmetric, const double* rows, int count
    ) noexcept:
        loops.forms(out, rows, symmetric, count, self.size, self.stride)

    cdef inline double mean_weight(self) noexcept:
        return self.counts.weights / self.counts.n

    cdef inline double remembered(self) noexcept:
        """How many rows of equal weight would tell as much as those so far do after forgetting."""
        return min(self.counts.n, 2 / (self.growth - 1))
