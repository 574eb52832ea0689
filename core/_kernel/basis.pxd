from core._kernel.summary cimport Summary

# A column is nearly collinear when the others leave less than this share of its squares.
cdef double NEARLY_COLLINEAR

cdef void choose_centre(Summary model) noexcept
cdef double early_median(Summary model, int column) noexcept
cdef int recentre(Summary model) except -1
cdef bint straighten(Summary model, const double* gram) except -1
