"""What `newton` remembers: past rows as a quadratic in the coefficients, and a few rows whole.

A row of the user's, u, is a = T u - centre in the model's basis; basis.pyx moves T and the centre.
"""

cimport cython
from libc.math cimport fabs, sqrt
from libc.stdlib cimport free, realloc

from core._kernel.algebra cimport clear, copy, dot, invert, multiply, row_dot, scratch
from core._kernel.state cimport joined, layout_of

# A column's values are in doubt by this share of their size, and by the second if they are the
# difference of other columns.
cdef double ROUNDING = 1e-15, SHEARED_ROUNDING = 1e-14


@cython.final
cdef class Bread:
    cdef void multiply(self, const double* a, const double* by_inverse=NULL) noexcept:
        """How a row's slope moves each coefficient. The inverse times it may be known already."""
        cdef int j
        if by_inverse:
            copy(self.product, by_inverse, self.size)
        elif self.turned < self.size:
            multiply(self.product, self.inverse, a, self.size, self.stride)
        for j in range(self.turned):
            self.product[j] = row_dot(self.row(j), a, self.stride)


cdef class Summary(State):
    def __dealloc__(self):
        free(self.kept)

    cdef int lay_out(self, settings, int size, Layout more) except -1:
        """`more` is left for others to claim."""
        self.plug_in = settings.covariance == "plug-in"
        self.first = not settings.intercept
        self.growth = 2 ** (1 / settings.half_life_rows) if settings.half_life_rows else 1
        self.allocate(size, joined(layout_of(sizeof(Counts), 8, 4), more))
        self.counts = <Counts*>self.claim_scalars(sizeof(Counts))
        self.counts.boost = 1
        self.centre, self.estimate = self.claim_vector(), self.claim_vector()
        self.gradient, self.batch_gradient = self.claim_gradient(), self.claim_gradient()
        self.concentration, self.unseen = self.claim_vector(), self.claim_vector()
        self.nonzero, self.noise = self.claim_vector(), self.claim_vector()
        self.hessian, self.batch_hessian = self.claim_matrix(), self.claim_matrix()
        self.scores = self.claim_matrix()
        self.shear = self.matrix(self.layout.matrices - 1)

    cdef double* claim_gradient(self) noexcept:
        self.gradients[self.gradient_count] = self.claim_vector()
        self.gradient_count += 1
        return self.gradients[self.gradient_count - 1]

    cdef int copy_from(self, Summary other) except -1:
        """Copy all that is stored from a model with the same settings and size."""
        cdef double* numbers = self.memory.data
        copy(numbers, other.memory.data, self.matrix(self.layout.matrices) - numbers)
        self.reserve(other.kept_count)
        self.kept_count = other.kept_count
        if self.kept_count:
            copy(self.kept, other.kept, self.kept_count * self.kept_width())

    cdef int reserve(self, int rows) except -1:
        """Room for this many kept rows, and some more."""
        cdef void* moved
        cdef int room = rows + rows // 2 + 8
        if rows > self.kept_room:
            moved = realloc(self.kept, room * self.kept_width() * sizeof(double))
            if moved == NULL:
                raise MemoryError
            self.kept, self.kept_room = <double*>moved, room

    cdef KeptRow* keep_row(self) except NULL:
        """A new row of zeros."""
        self.reserve(self.kept_count + 1)
        clear(<double*>self.kept_row(self.kept_count), self.kept_width())
        self.kept_count += 1
        return self.kept_row(self.kept_count - 1)

    cdef int refresh(self) except -1:
        cdef int area = self.stride * self.stride
        if self.derived is None:
            self.derived = scratch(2 * area)
            self.inverse, self.capped = self.derived.data, self.derived.data + area
        self.rank = self.invert(self.hessian, self.inverse, self.capped).rank

    cdef void fill_noise(self, double* noise, const double* matrix) noexcept:
        """How much of each column's squares, in a Gram matrix of this basis, may be rounding."""
        cdef double* sizes = noise  # of the user's columns, until each is replaced from the last on
        cdef double* shear
        cdef double error
        cdef int j, k
        for j in range(self.size):
            sizes[j] = self.centre[j]
            if self.counts.sheared:
                sizes[j] -= dot(self.shear + j * self.stride, sizes, j)
        for j in reversed(range(self.size)):
            error, shear = ROUNDING * fabs(sizes[j]), self.shear + j * self.stride
            for k in range(j if self.counts.sheared and matrix[0] > 0 else 0):
                error += SHEARED_ROUNDING * fabs(shear[k]) * (
                    fabs(sizes[k]) + sqrt(fabs(matrix[k * self.stride + k]) / matrix[0])
                )
            noise[j] = error * error * matrix[0]
            if self.noise[j] and self.hessian[0] > 0:
                noise[j] += self.noise[j] * matrix[0] / self.hessian[0]

    cdef Pivots invert(self, const double* matrix, double* inverse, double* capped) except *:
        cdef Scratch noise = scratch(self.stride)
        self.fill_noise(noise.data, matrix)
        return invert(matrix, noise.data, self.first, self.size, self.stride, inverse, capped)

    cdef void apply_shear(self, double* row) noexcept:
        cdef int j
        for j in reversed(range(2, self.size if self.counts.sheared else 0)):
            row[j] += dot(self.shear + j * self.stride, row, j)

    cdef void coefficient(self, double* mix, int j) noexcept:
        """The user's coefficient j as a mix of x. The intercept is at the user's zero."""
        cdef int k
        clear(mix, self.stride)
        mix[j] = 1
        for k in range(j + 1, self.size):
            mix[k] = self.shear[k * self.stride + j] if j else -self.centre[k]

    cdef Bread bread(self, const double* inverse):
        cdef Bread bread = Bread.__new__(Bread)
        bread.memory, bread.stride = scratch((self.stride + 2) * self.stride), self.stride
        bread.variances, bread.rows = bread.memory.data, bread.memory.data + 2 * self.stride
        bread.size, bread.turned = self.size, self.size if self.counts.sheared else 1
        bread.inverse, bread.product = inverse, bread.variances + self.stride
        cdef double* mix = bread.product
        cdef double* row
        cdef int j
        copy(bread.rows, inverse, self.stride * self.stride)
        for j in range(self.size):
            row = bread.row(j)
            bread.variances[j] = row[j]
            if self.first <= j < bread.turned:
                self.coefficient(mix, j)
                multiply(row, inverse, mix, self.size, self.stride)
                bread.variances[j] = dot(row, mix, self.size)
        return bread
