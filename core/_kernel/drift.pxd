cimport cython

from core._kernel.columns cimport Columns
from core._kernel.diagnosis cimport Diagnosis
from core._kernel.state cimport Layout
from core._kernel.summary cimport Summary


cdef struct Distance:
    double squares  # D: sum over folded rows of information times their prediction's squared move
    double turn_lag, turn_squares  # the same for the change in the loss's skew


@cython.final
cdef class Drift:
    cdef Summary model
    cdef Distance* distance
    cdef double* lag      # sum of each batch's information matrix times how far x has moved since
    # The same for each coefficient alone.
    cdef double* known    # its information, as of the last close
    cdef double* lags
    cdef double* squares

    cdef int record(self, const double* step, const double* information) except -1
    cdef void record_turn(self, double turn, double information) noexcept
    cdef void learn(self, const double* inverse) noexcept
    cdef void grow(self, double factor) noexcept
    cdef void scale(self, double factor) noexcept
    cdef int adopt(self, const double* lag, const double* inverse) except -1
    cdef double steady_squares(self, double dispersion) noexcept
    cdef bint is_unsteady(self, double dispersion) noexcept
    cdef double slope_error(self, int j, double gap, double total, double dispersion) noexcept
    cdef int judge(
        self, Diagnosis found, Columns columns, const double* independent,
        double total, double dispersion, double level_error,
    ) except -1


cdef Layout DRIFT_LAYOUT
cdef Drift claim_drift(Summary model)
