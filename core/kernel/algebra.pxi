# Small dense linear algebra. Matrices are row-major with a padded stride; sums of outer products
# are valid on and below the diagonal until `mirror` fills in the rest.

cdef extern from "vectors.h":
    double row_dot(const double*, const double*, int) noexcept
    void prefetch "__builtin_prefetch"(const void*) noexcept
    ctypedef struct Loops:
        void (*mix)(double*, const double*, const double*, int, int, int) noexcept
        void (*add_outer)(double*, double*, double*, int, int, int) noexcept
        void (*eliminate)(double*, int, int, int) noexcept
        void (*tally)(double*, double*, double*, double*, int, int) noexcept
        void (*centre)(double*, double*, double*, double*, double*, double*, double*, int) noexcept
        bint (*watch)(double*, const double*, double, double*, double*, double*, int) noexcept
        void (*hold)(double*, double*, const double*, double, int) noexcept
        void (*hold_and_add)(double*, double*, const double*, double, double*, double, int) noexcept
        void (*descend)(double*, double*, double*, double*, double*, double, double, int) noexcept
    Loops portable_loops, avx2_loops, avx512_loops
    int WIDEST

cdef enum:
    BLOCK = 32  # rows that wait for one pass over a matrix

# A column counts as a mix of the others when they leave less than this share of its squares.
cdef double COLLINEAR = 1e-11
# Sums of squares below this count as zero: their products would underflow.
cdef double NEGLIGIBLE = 1e-140

cdef Loops loops

cdef struct Derivatives:
    double slope      # r
    double curvature  # w


def vector_paths():
    """The instruction sets that this processor can run, widest last."""
    return ["portable", "avx2", "avx512"][: WIDEST + 1]


def use_vector_path(name):
    global loops
    if name not in vector_paths():
        raise ValueError(f"this processor cannot run {name}")
    loops = avx512_loops if name == "avx512" else avx2_loops if name == "avx2" else portable_loops


use_vector_path(vector_paths().pop())


cdef class Scratch:
    """Zeroed working memory, freed with its owner."""

    cdef void* block
    cdef double* data

    def __dealloc__(self):
        free(self.block)


cdef Scratch scratch(Py_ssize_t count):
    cdef Scratch memory = Scratch.__new__(Scratch)
    memory.block = calloc(count + 8, sizeof(double))
    if memory.block == NULL:
        raise MemoryError
    memory.data = <double*>((<size_t>memory.block + 63) // 64 * 64)  # at the start of a cache line
    return memory


@cython.final
cdef class OuterSum:
    """Adds weight * a a' to a matrix, a block of rows at a time. `flush` before reading it."""

    cdef Scratch memory
    cdef double* target
    cdef int count, size, stride

    cdef inline void add(self, const double* a, double weight) noexcept:
        cdef double* left = self.memory.data + self.count * self.stride
        loops.hold(left, left + BLOCK * self.stride, a, weight, self.stride)
        self.count += 1
        if self.count == BLOCK:
            self.flush()

    cdef inline void add_both(self, const double* a, Derivatives at, double* gradient) noexcept:
        """Add with the curvature as the weight, and in the same pass slope * a to `gradient`."""
        cdef double* left = self.memory.data + self.count * self.stride
        cdef double* right = left + BLOCK * self.stride
        loops.hold_and_add(left, right, a, at.curvature, gradient, at.slope, self.stride)
        self.count += 1
        if self.count == BLOCK:
            self.flush()

    cdef inline void flush(self) noexcept:
        cdef double* left = self.memory.data
        if self.count:
            loops.add_outer(
                self.target, left, left + BLOCK * self.stride, self.count, self.size, self.stride
            )
        self.count = 0


cdef OuterSum outer_sum(double* target, int size, int stride):
    cdef OuterSum total = OuterSum.__new__(OuterSum)
    total.memory = scratch(2 * BLOCK * stride)
    total.target, total.size, total.stride = target, size, stride
    return total


cdef int stage(
    double* rows, const double[:, :] X, Py_ssize_t start, bint constant, int stride
) noexcept:
    """Copy up to a block of rows, after a 1 if `constant`, and return how many."""
    cdef int i, j, count = min(<Py_ssize_t>BLOCK, X.shape[0] - start)
    for i in range(count):
        rows[i * stride] = 1
        if X.strides[1] == sizeof(double):
            copy(rows + i * stride + constant, &X[start + i, 0], X.shape[1])
        else:
            for j in range(X.shape[1]):
                rows[i * stride + constant + j] = X[start + i, j]
    return count


cdef inline void look_ahead(const double[:, :] X, Py_ssize_t row) noexcept:
    """Start a row of the next block on its way from memory."""
    cdef Py_ssize_t j
    if row + BLOCK < X.shape[0]:
        for j in range(0, X.shape[1], 8):
            prefetch(&X[row + BLOCK, j])


cdef inline double dot(const double* a, const double* b, int size) noexcept:
    cdef double total = 0
    cdef int j
    for j in range(size):
        total += a[j] * b[j]
    return total


cdef inline void add_scaled(double* total, const double* a, double factor, int size) noexcept:
    cdef int j
    for j in range(size):
        total[j] += factor * a[j]


cdef inline void scale(double* a, double factor, int size) noexcept:
    cdef int j
    for j in range(size):
        a[j] *= factor


cdef inline void clear(double* a, int size) noexcept:
    memset(a, 0, size * sizeof(double))


cdef inline void copy(double* target, const double* source, int size) noexcept:
    memcpy(target, source, size * sizeof(double))


cdef void mirror(double* matrix, int size, int stride) noexcept:
    cdef int i, j
    for i in range(size):
        for j in range(i):
            matrix[j * stride + i] = matrix[i * stride + j]


cdef inline void multiply(
    double* out, const double* symmetric, const double* a, int size, int stride
) noexcept:
    clear(out, stride)
    loops.mix(out, symmetric, a, 1, size, stride)


cdef inline double quadratic(
    const double* symmetric, const double* a, double* work, int size, int stride
) noexcept:
    """a' M a, leaving M a in `work`."""
    multiply(work, symmetric, a, size, stride)
    return dot(work, a, size)


cdef void sweep(double* matrix, int k, int size, int stride) noexcept:
    """Goodnight's sweep of column k. Sweeping every column leaves minus the inverse."""
    cdef double* row = matrix + k * stride
    cdef double pivot = row[k]
    loops.eliminate(matrix, k, size, stride)
    scale(row, 1 / pivot, size)
    row[k] = -1 / pivot


cdef int invert(
    const double* matrix, const double* centre, int first, int size, int stride,
    double* inverse, double* capped,
) except -1:
    """Invert rows and columns `first` onwards of a Gram matrix of any rank, and return the rank.

    `inverse` leaves out columns that the others explain. `capped`, if given, instead allows each
    of those the least information that could be told from rounding, so it is huge along every
    direction that the rows have not identified. `centre` is what was subtracted from each column.
    """
    cdef Scratch memory = scratch((stride + 2) * stride)
    cdef double* work = memory.data
    cdef double* least = work + stride * stride
    cdef double* swept = least + stride
    cdef double ratio, best_ratio
    cdef int i, j, best, rank = 0
    for i in range(first, size):
        copy(work + i * stride + first, matrix + i * stride + first, i + 1 - first)
        least[i] = COLLINEAR * matrix[i * stride + i] + NEGLIGIBLE
        if centre != NULL:
            least[i] += 1e-30 * centre[i] * centre[i] * matrix[0]
    mirror(work, size, stride)
    while True:
        best, best_ratio = -1, 1
        for i in range(first, size):
            ratio = work[i * stride + i] / least[i]
            if not swept[i] and ratio > best_ratio:
                best, best_ratio = i, ratio
        if best < 0:
            break
        sweep(work, best, size, stride)
        swept[best] = 1
        rank += 1
    for i in range(size):
        for j in range(i + 1):
            inverse[i * stride + j] = -work[i * stride + j] if swept[i] and swept[j] else 0
    mirror(inverse, size, stride)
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
    return rank
