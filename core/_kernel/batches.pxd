from core._kernel.buckets cimport Buckets
from core._kernel.losses.loss cimport Loss
from core._kernel.summary cimport Summary


cdef int close_batch(Summary model, Loss loss, Buckets buckets, bint fold_all) except -1
