from core._kernel.losses.loss cimport Loss
from core._kernel.summary cimport Summary


cdef int load_format_1(Summary model, Loss loss, const double* numbers, Py_ssize_t length) except -1
