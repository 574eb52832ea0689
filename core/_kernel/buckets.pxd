cimport cython

from core._kernel.diagnosis cimport Diagnosis
from core._kernel.hashing cimport BUCKETS
from core._kernel.rows cimport Rows
from core._kernel.state cimport Layout
from core._kernel.summary cimport Summary


@cython.final
cdef class Buckets:
    cdef Summary model
    cdef int size, stride
    cdef double* gradients[BUCKETS]
    cdef double* hessians[BUCKETS]

    cdef void absorb(self, Rows rows) noexcept
    cdef void forget(self, double factor) noexcept
    cdef int follow(self, const double* moved, double growth) except -1
    cdef int leave_out(self, double* meat, const double* whole, double* step) except -1
    cdef int compare(self, Diagnosis found) except -1


cdef Layout BUCKETS_LAYOUT
cdef Buckets claim_buckets(Summary model)
