# Small dense linear algebra. Matrices are row-major with a padded stride; sums of outer products
# are valid on and below the diagonal until `mirror` fills in the rest.

cimport cython
from libc.string cimport memcpy, memset


cdef extern from "vectors.h" nogil:
    double row_dot(const double*, const double*, int) noexcept
    void prefetch "__builtin_prefetch"(const void*) noexcept
    ctypedef struct Loops:
        void (*mix)(double*, const double*, const double*, int, int, int) noexcept nogil
        void (*add_outer)(double*, const double*, const double*, int, int, int) noexcept nogil
        void (*forms)(double*, const double*, const double*, int, int, int) noexcept nogil
        void (*weigh)(double*, const double*, const double*, int, int) noexcept nogil
        void (*tally)(double*, double*, double*, double*, int, int) noexcept nogil
        void (*count_nonzero)(double*, const double*, const double*, int, int) noexcept nogil
        bint (*has_third)(const double*, double*, double*, double*, int, int) noexcept nogil
        void (*centre)(
            double*, double*, double*, double*, double*, double*, double*, int, int
        ) noexcept nogil
        void (*descend)(
            double*, double*, double*, double*, double*, double, double, int
        ) noexcept nogil

cdef enum:
    BLOCK = 32  # rows that share one pass over a matrix
    WIDEST_STRIDE = 264  # of a full matrix: the limit of 256 columns and the constant, padded

cdef Loops loops


@cython.final
cdef class Scratch:
    cdef void* block
    cdef int size_class
    cdef double* data


@cython.final
cdef class OuterSum:
    cdef Scratch memory
    cdef double* target
    cdef double weights[BLOCK]
    cdef int count, size, stride

    cdef void add(self, const double* a, double weight) noexcept nogil
    cdef void add_rows(self, const double* rows, const double* weights, int count) noexcept nogil
    cdef void flush(self) noexcept nogil


# How an inversion went: the columns that it used, and the least share of any column's squares that
# the others left unexplained.
cdef struct Pivots:
    int rank
    double weakest


cdef Scratch scratch(Py_ssize_t count)
cdef OuterSum outer_sum(double* target, int size, int stride)
cdef void mirror(double* matrix, int size, int stride) noexcept nogil
cdef void sweep(double* matrix, int k, int size, int stride) noexcept nogil
cdef Pivots invert(
    const double* matrix, const double* noise, int first, int size, int stride,
    double* inverse, double* capped,
) except *
cdef void bound_by_diagonal(
    double* diagonal, const double* matrix, int size, int stride
) noexcept nogil


cdef inline int padded(int count) noexcept nogil:
    return (count + 7) & ~7


cdef inline double* take(double** memory, Py_ssize_t count) noexcept nogil:
    """The next `count` numbers of a block of memory that is being shared out."""
    memory[0] += count
    return memory[0] - count


cdef inline double dot(const double* a, const double* b, int size) noexcept nogil:
    cdef double total = 0
    cdef int j
    for j in range(size):
        total += a[j] * b[j]
    return total


cdef inline void add_scaled(double* total, const double* a, double factor, int size) noexcept nogil:
    cdef int j
    for j in range(size):
        total[j] += factor * a[j]


cdef inline void scale(double* a, double factor, int size) noexcept nogil:
    cdef int j
    for j in range(size):
        a[j] *= factor


cdef inline void clear(double* a, int size) noexcept nogil:
    if size == 8:  # This is a small model's stride, and a constant length needs no call.
        memset(a, 0, 8 * sizeof(double))
    else:
        memset(a, 0, size * sizeof(double))


cdef inline void copy(double* target, const double* source, int size) noexcept nogil:
    memcpy(target, source, size * sizeof(double))


cdef inline void exchange(double** packed, double* live, int count, bint store) noexcept nogil:
    """Copy to the next `count` numbers of a dump if `store`, and otherwise from them."""
    if store:
        copy(take(packed, count), live, count)
    else:
        copy(live, take(packed, count), count)


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return max(low, min(high, value))


cdef inline void multiply(
    double* out, const double* matrix, const double* a, int size, int stride
) noexcept nogil:
    """a' M, which for a symmetric M is M a."""
    clear(out, stride)
    loops.mix(out, matrix, a, 1, size, stride)


cdef double quadratic(const double* matrix, const double* a, int size, int stride) noexcept nogil
