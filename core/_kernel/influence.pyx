"""How unevenly rows pull on each coefficient, which says how far from normal its error is.

A row's pull is its slope times what the other columns leave of the coefficient's column. The two
are tallied apart, so that a small arm is judged by the slopes of all rows: its own look tame in
just those samples that mislead.
"""

cimport cython
from libc.math cimport fabs

from core._kernel.algebra cimport scale
from core._kernel.state cimport layout_of

INFLUENCE_LAYOUT = layout_of(sizeof(Moments), 3, 0)

cdef double STALE = 1.1


@cython.final
cdef class Influence:
    cdef void add_slopes(self, const double* slopes, int count) noexcept:
        cdef Moments sums = self.moments[0]
        cdef int i
        for i in range(count):
            sums.sizes += fabs(slopes[i])
            sums.squares += slopes[i] * slopes[i]
            sums.cubes += slopes[i] * slopes[i] * slopes[i]
        self.moments[0] = sums

    cdef void add_batch(self, double slope) noexcept:
        self.moments.batch_squares += slope * slope
        self.moments.batch_fourths += (slope * slope) * (slope * slope)

    cdef void add_row(self, Bread bread, double weight) noexcept:
        """Tally the row that the bread last multiplied."""
        cdef double left, square
        cdef int j
        for j in range(self.size):
            if bread.variances[j] > 0:
                left = bread.product[j] / bread.variances[j]
                square = weight * left * left
                self.squares[j] += square
                self.cubes[j] += square * left
                self.fourths[j] += square * left * left

    cdef void drop_stale(self, Bread bread) noexcept:
        """The squares should add up to the information. Any more were tallied under a poor fit."""
        cdef double excess
        cdef int j
        for j in range(self.size):
            excess = self.squares[j] * bread.variances[j]
            if excess > STALE:
                self.squares[j] /= excess
                self.cubes[j] /= excess
                self.fourths[j] /= excess

    cdef void forget(self, double factor) noexcept:
        self.moments.sizes *= factor
        self.moments.squares *= factor * factor
        self.moments.cubes *= factor * factor * factor
        self.moments.batch_squares *= factor * factor
        self.moments.batch_fourths *= (factor * factor) * (factor * factor)
        scale(self.squares, factor, self.size)
        scale(self.cubes, factor, self.size)
        scale(self.fourths, factor, self.size)

    cdef double lean(self, int j) noexcept:
        """In the column's units: 0 for equal arms, about 1 for a small arm, and -1 for a large."""
        return self.cubes[j] / self.squares[j] if self.squares[j] > 0 else 0

    cdef double evenness(self, int j) noexcept:
        """Times the coefficient's information, this is the information of the rows behind it."""
        return self.squares[j] / self.fourths[j] if self.fourths[j] > 0 else 1e300


cdef Influence claim_influence(Summary model):
    cdef Influence influence = Influence.__new__(Influence)
    influence.size, influence.stride = model.size, model.stride
    influence.moments = <Moments*>model.claim_scalars(sizeof(Moments))
    influence.squares, influence.cubes = model.claim_vector(), model.claim_vector()
    influence.fourths = model.claim_vector()
    return influence
