from core._kernel.columns cimport Columns
from core._kernel.diagnosis cimport Diagnosis
from core._kernel.drift cimport Drift
from core._kernel.losses.loss cimport Loss


cdef class Exponential(Loss):
    cdef Columns columns
    cdef Drift drift
    cdef double* events  # by column: events in the rows in which it is not zero
    cdef double last_gain

    cdef double events_in(self, double target) noexcept
    cdef double rarer(self, int j) noexcept
    cdef void allow_for_bias(self, Diagnosis found, double dispersion) noexcept
    cdef void flag_separation(self, Diagnosis found) noexcept
