from core._kernel.losses.loss cimport Loss
from core._kernel.summary cimport Summary


cdef int close_batch(Summary model, Loss loss, bint fold_all) except -1
