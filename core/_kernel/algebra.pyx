cimport cython
from libc.math cimport fabs, sqrt
from libc.stdlib cimport calloc, free


cdef extern from "widths.h":
    Loops portable_loops, avx2_loops, avx512_loops
    int WIDEST

cdef enum:
    SWEEPS = 16

# A column counts as a mix of the others when they leave less than this share of its squares.
cdef double COLLINEAR = 1e-11
# Sums of squares below this count as zero: their products would underflow.
cdef double NEGLIGIBLE = 1e-140


def vector_paths():
    """The instruction sets that this processor can run, widest last."""
    return ["portable", "avx2", "avx512"][: WIDEST + 1]


def use_vector_path(name):
    global loops
    if name not in vector_paths():
        raise ValueError(f"this processor cannot run {name}")
    loops = avx512_loops if name == "avx512" else avx2_loops if name == "avx2" else portable_loops


use_vector_path(vector_paths().pop())


# Reading a small model takes dozens of blocks of memory, and the C library would spend longer on
# those than the arithmetic takes. So a few are kept for reuse. Class k has 8 * 2^k numbers.
cdef enum:
    SIZE_CLASSES = 10
    MOST_SPARES = 32

cdef void* spares[SIZE_CLASSES][MOST_SPARES]
cdef int spare_counts[SIZE_CLASSES]


@cython.final
@cython.freelist(32)
cdef class Scratch:
    """Zeroed working memory, freed with its owner."""

    def __dealloc__(self):
        cdef int k = self.size_class
        if self.block and k < SIZE_CLASSES and spare_counts[k] < MOST_SPARES:
            spares[k][spare_counts[k]] = self.block
            spare_counts[k] += 1
        else:
            free(self.block)


cdef Scratch scratch(Py_ssize_t count):
    cdef Scratch memory = Scratch.__new__(Scratch)
    cdef int k = 0
    while k < SIZE_CLASSES and 8 << k < count:
        k += 1
    cdef bint is_reused = k < SIZE_CLASSES and spare_counts[k] > 0
    if is_reused:
        spare_counts[k] -= 1
        memory.block = spares[k][spare_counts[k]]
    else:
        memory.block = calloc(max(count, 8 << k if k < SIZE_CLASSES else 0) + 8, sizeof(double))
    if memory.block == NULL:
        raise MemoryError
    memory.size_class = k
    memory.data = <double*>((<size_t>memory.block + 63) // 64 * 64)  # at the start of a cache line
    if is_reused:
        clear(memory.data, padded(count))
    return memory


@cython.final
cdef class OuterSum:
    """Adds weight * a a' to a matrix, a block of rows at a time."""

    cdef void add(self, const double* a, double weight) noexcept nogil:
        """The row waits for others: `flush` before reading the matrix."""
        copy(self.memory.data + (BLOCK + self.count) * self.stride, a, self.stride)
        self.weights[self.count] = weight
        self.count += 1
        if self.count == BLOCK:
            self.flush()

    cdef void add_rows(self, const double* rows, const double* weights, int count) noexcept nogil:
        cdef double* weighted = self.memory.data
        cdef int part
        while count > 0:
            part = min(count, <int>BLOCK)
            loops.weigh(weighted, rows, weights, part, self.stride)
            loops.add_outer(self.target, weighted, rows, part, self.size, self.stride)
            rows, weights, count = rows + part * self.stride, weights + part, count - part

    cdef void flush(self) noexcept nogil:
        self.add_rows(self.memory.data + BLOCK * self.stride, self.weights, self.count)
        self.count = 0


cdef OuterSum outer_sum(double* target, int size, int stride):
    cdef OuterSum total = OuterSum.__new__(OuterSum)
    total.memory = scratch(2 * BLOCK * stride)
    total.target, total.size, total.stride = target, size, stride
    return total


cdef double quadratic(const double* matrix, const double* a, int size, int stride) noexcept nogil:
    """a' M a"""
    cdef double product[WIDEST_STRIDE]
    multiply(product, matrix, a, size, stride)
    return dot(product, a, size)


cdef void mirror(double* matrix, int size, int stride) noexcept nogil:
    cdef int i, j, start
    if stride == 8:  # The compiler unrolls this. Nothing is written outside the model's size.
        for i in range(1, 8):
            for j in range(i if i < size else 0):
                matrix[j * 8 + i] = matrix[i * 8 + j]
        return
    for start in range(0, size, 8):  # a cache line's worth of columns at a time
        for j in range(min(start + 8, size)):
            for i in range(max(start, j + 1), min(start + 8, size)):
                matrix[j * stride + i] = matrix[i * stride + j]


cdef void sweep(double* matrix, int k, int size, int stride) noexcept nogil:
    """Goodnight's sweep of column k. Sweeping every column leaves minus the inverse."""
    cdef double left[WIDEST_STRIDE]
    cdef double right[WIDEST_STRIDE]
    cdef double diagonal[WIDEST_STRIDE]
    cdef Sweeps one = Sweeps(matrix, &left[0], &right[0], 0, size, stride)
    clear(diagonal, size)
    diagonal[k] = matrix[k * stride + k]
    queue_sweep(&one, k, diagonal)
    apply_sweeps(&one)
    mirror(matrix, size, stride)


# A sweep clears its row and column, and adds an outer product. Several share one pass.
cdef struct Sweeps:
    double* matrix
    double* left
    double* right
    int count, size, stride


cdef void queue_sweep(Sweeps* sweeps, int k, double* diagonal) noexcept nogil:
    """`diagonal` is kept as if every sweep so far had been applied."""
    cdef int j, size = sweeps.size, stride = sweeps.stride
    cdef double* left = sweeps.left + sweeps.count * stride
    cdef double* row = sweeps.right + sweeps.count * stride
    cdef double factor = -1 / diagonal[k]
    clear(row, stride)
    clear(left, stride)
    for j in range(k + 1):
        row[j], sweeps.matrix[k * stride + j] = sweeps.matrix[k * stride + j], 0
    for j in range(k + 1, size):
        row[j], sweeps.matrix[j * stride + k] = sweeps.matrix[j * stride + k], 0
    loops.mix(row, sweeps.right, sweeps.left + k, stride, sweeps.count, stride)
    for j in range(sweeps.count):
        sweeps.left[j * stride + k] = sweeps.right[j * stride + k] = 0
    row[k] = -1
    for j in range(size):
        left[j] = factor * row[j]
        diagonal[j] += left[j] * row[j]
    sweeps.count += 1
    if sweeps.count == SWEEPS:
        apply_sweeps(sweeps)


cdef void apply_sweeps(Sweeps* sweeps) noexcept nogil:
    cdef int size = sweeps.size, stride = sweeps.stride
    loops.add_outer(sweeps.matrix, sweeps.left, sweeps.right, sweeps.count, size, stride)
    sweeps.count = 0


cdef Pivots invert(
    const double* matrix, const double* noise, int first, int size, int stride,
    double* inverse, double* capped,
) except *:
    """Invert rows and columns `first` onwards of a Gram matrix of any rank.

    `inverse` leaves out columns that the others explain. `capped`, if given, instead allows each
    of those the least information that could be told from rounding, so it is huge along every
    direction that the rows have not identified. `noise`, if given, is how much of each column's
    squares may be rounding.
    """
    cdef int queue = min(size, <int>SWEEPS) * stride
    cdef Scratch memory = scratch((stride + 3) * stride + 2 * queue)
    cdef double* rest = memory.data
    cdef double* work = take(&rest, stride * stride)
    cdef double* least = take(&rest, stride)
    cdef double* swept = take(&rest, stride)
    cdef double* diagonal = take(&rest, stride)
    cdef Sweeps waiting = Sweeps(work, rest, rest + queue, 0, size, stride)
    cdef double ratio, best_ratio
    cdef int i, j, best
    cdef Pivots pivots = Pivots(0, 1)
    for i in range(first, size):
        copy(work + i * stride + first, matrix + i * stride + first, i + 1 - first)
        diagonal[i] = matrix[i * stride + i]
        least[i] = COLLINEAR * diagonal[i] + NEGLIGIBLE + (noise[i] if noise else 0)
    while True:
        best, best_ratio = -1, 1
        for i in range(first, size):
            if diagonal[i] > best_ratio * least[i] and not swept[i]:
                best, best_ratio = i, diagonal[i] / least[i]
        if best < 0:
            break
        ratio = diagonal[best] / matrix[best * stride + best]
        pivots = Pivots(pivots.rank + 1, min(pivots.weakest, ratio))
        queue_sweep(&waiting, best, diagonal)
        swept[best] = 1
    apply_sweeps(&waiting)
    mirror(work, size, stride)
    for i in range(size):
        if swept[i]:
            negate_where(inverse + i * stride, work + i * stride, swept, size)
        else:
            clear(inverse + i * stride, size)
        if i >= first and not swept[i] and matrix[i * stride + i] > least[i]:
            pivots.weakest = 0
    if capped != NULL:
        copy(capped, inverse, size * stride)
        for i in range(first, size):
            if not swept[i]:
                # Row i now holds the mix of swept columns that gives column i: a null vector.
                for j in range(size):
                    work[i * stride + j] *= swept[j]
                work[i * stride + i] = -1
                for j in range(size):
                    ratio = work[i * stride + j] / least[i]
                    add_scaled(capped + j * stride, work + i * stride, ratio, size)
    return pivots


cdef inline void negate_where(double* out, double* a, double* chosen, int size) noexcept nogil:
    cdef double negative
    cdef int j
    for j in range(size):
        negative = -a[j]
        out[j] = negative if chosen[j] else 0


cdef void bound_by_diagonal(
    double* diagonal, const double* matrix, int size, int stride
) noexcept nogil:
    """A diagonal that is at least this one: Gershgorin's, once scaled to a unit diagonal."""
    cdef double scales[WIDEST_STRIDE]
    cdef double root, total
    cdef int j, k
    for j in range(size):
        root = sqrt(matrix[j * stride + j])
        scales[j] = 1 / root if root else 0
    for j in range(size):
        total = 0
        for k in range(size):
            total += fabs(matrix[j * stride + k]) * scales[k]
        diagonal[j] = total / scales[j] if scales[j] else 0
