from core._kernel.diagnosis cimport Diagnosis
from core._kernel.influence cimport Influence


cdef void allow_for_bursts(Diagnosis found, Influence influence) noexcept
cdef bint outlasts_batches(Diagnosis found, Influence influence) noexcept
