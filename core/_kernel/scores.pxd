from core._kernel.fit cimport Fit


cdef double score_batch(Fit fit, const double* scoring) except? -1
cdef double full_batch(double n) noexcept
cdef double LARGEST_SHARE
