cimport cython

from core._kernel.algebra cimport Scratch


@cython.final
cdef class Rows:
    cdef Scratch memory
    cdef int count, size, stride
    cdef double* values      # a: the constant and the features, in the model's basis
    cdef double* targets     # less the model's shift
    cdef double* weights     # after forgetting
    cdef double* exposures   # by which the expected target is multiplied
    cdef double* buckets     # of their clusters
    cdef double* predictors  # a'x
    cdef double* slopes      # r and w: the weighted loss's first two derivatives in the predictor
    cdef double* curvatures
    cdef double* leverages   # a' M^-1 a, for the loss's information matrix M
    cdef double* doubts      # at most 1 if the prediction is well known
    cdef double* priorities  # the rows with the highest are kept longest
    cdef double* folding     # 1 if the row goes into the quadratic now, else 0

    cdef int add_squares(self, double* matrix, const double* weights) except -1

    cdef inline double* row(self, int i) noexcept nogil:
        return self.values + i * self.stride


cdef Rows make_rows(int count, int size)
