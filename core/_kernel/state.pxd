from core._kernel.algebra cimport Scratch


cdef struct Layout:
    int scalars, vectors, matrices


cdef class State:
    cdef Scratch memory
    cdef readonly int size
    cdef int stride
    cdef Layout layout, claimed

    cdef int allocate(self, int size, Layout layout) except -1
    cdef void* claim_scalars(self, size_t size_in_bytes) noexcept
    cdef double* claim_vector(self) noexcept
    cdef double* claim_matrix(self) noexcept
    cdef double* matrix(self, int index) noexcept
    cdef double* transfer(self, double* packed, Layout layout, int size, bint store) noexcept
    cdef object export(self, const double* matrix, int first)


cdef inline Layout layout_of(size_t scalar_bytes, int vectors, int matrices) noexcept:
    return Layout(scalar_bytes // sizeof(double), vectors, matrices)


cdef inline Layout joined(Layout a, Layout b) noexcept:
    return Layout(a.scalars + b.scalars, a.vectors + b.vectors, a.matrices + b.matrices)


cdef inline Py_ssize_t packed_length(Layout layout, Py_ssize_t size) noexcept:
    return layout.scalars + layout.vectors * size + layout.matrices * size * (size + 1) // 2


cdef int check_count(double n) except -1
