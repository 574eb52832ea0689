cimport cython

from core._kernel.algebra cimport Pivots, Scratch
from core._kernel.losses.loss cimport Loss
from core._kernel.rows cimport Rows
from core._kernel.summary cimport Summary


@cython.final
cdef class Fit:
    cdef Summary model
    cdef Loss loss
    cdef Rows rows
    cdef Scratch memory
    cdef int size, stride
    cdef Pivots pivots
    cdef double* hessian  # of everything, with the prior
    cdef double* inverse
    cdef double* prior
    cdef double* gradient
    cdef double* moved    # the estimate, by all steps so far
    cdef double* step
    cdef double gain      # the fall in the loss's slope along it
    cdef double* moves    # of the kept rows' predictors along it
    cdef double* trial    # predictors, part of the way
    # The folded rows' predictors move by `mean` and a remainder. That has these squares, and
    # changes the quadratic's gradient by `pull`.
    cdef double mean, squares
    cdef double* pull
    cdef double* spread   # the same for the estimate, taken as a step from zero
    # Along the step: the slope but for kept rows, and the prior's curvature.
    cdef double start, prior_squares

    cdef int solve(self) except -1
    cdef int find_step(self) except -1
    cdef bint is_sharp(self, double move) noexcept
    cdef double search(self) noexcept
    cdef double slope_at(self, double length) noexcept
    cdef void advance(self, double length) noexcept


cdef Rows kept_rows(Summary model)
