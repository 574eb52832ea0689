from core._kernel.columns cimport Columns
from core._kernel.diagnosis cimport Diagnosis
from core._kernel.drift cimport Drift
from core._kernel.losses.loss cimport Loss


cdef class Exponential(Loss):
    cdef Columns columns
    cdef Drift drift
    cdef double* events  # by column: rows that are not zero and have a positive target
    cdef double last_gain

    cdef double rarer(self, double events, double rows) noexcept
    cdef void allow_for_bias(self, Diagnosis found, double dispersion) noexcept
    cdef void flag_separation(self, Diagnosis found) noexcept
