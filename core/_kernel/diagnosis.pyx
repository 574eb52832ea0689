"""Reading a `newton` model whose rows are all folded. Its loss then says what is to be trusted."""

from core.intervals import STATUSES
from core.sandwich import Jackknife, Margins, Reading

cimport cython
from libc.math cimport fabs, isfinite, sqrt

from core._kernel.algebra cimport Scratch, dot, mirror, scratch, take

cdef double ROUNDING = 1e-15
# Two estimates move together if their squared correlation is above this.
cdef double LINKED = 0.25


@cython.final
cdef class Diagnosis:
    def __init__(self, Summary model):
        cdef int j, size = model.size, stride = model.stride
        self.model, self.table, self.bread = model, scratch(10 * size), model.bread(model.inverse)
        cdef double* numbers = self.table.data
        self.estimate, self.variance = take(&numbers, size), take(&numbers, size)
        self.inflation, self.degrees = take(&numbers, size), take(&numbers, size)
        self.information, self.slack = take(&numbers, size), take(&numbers, size)
        self.jump, self.status = take(&numbers, size), take(&numbers, size)
        self.mean, self.unclustered = take(&numbers, size), take(&numbers, size)

        cdef Bread capped = model.bread(model.capped)
        cdef Scratch mix = scratch(stride)
        cdef double* bread
        cdef double unit, rounding = rounding_error(model)
        mirror(model.scores, size, stride)
        for j in range(model.first, size):
            bread, unit = self.bread.row(j), self.bread.variances[j]
            model.coefficient(mix.data, j)
            # One more Newton step, free of any prior, and of the last step's rounding.
            self.estimate[j] = dot(mix.data, model.estimate, size)
            self.estimate[j] -= dot(bread, model.gradient, size)
            if j == 0:
                self.estimate[0] += model.counts.y_shift
            self.inflation[j] = 1 if model.plug_in else 1 / max(0.01, 1 - model.unseen[j])
            self.variance[j] = self.inflation[j] * max(0.0, model.form(model.scores, bread))
            self.variance[j] += rounding * rounding * unit * model.hessian[0]
            self.unclustered[j] = self.variance[j]
            self.degrees[j] = 1 / model.concentration[j] - 1
            self.information[j] = 1 / unit
            if not isfinite(self.estimate[j] + self.variance[j] + model.hessian[0]):
                self.status[j] = DIVERGED
            elif not capped.variances[j] <= 2 * unit:
                self.status[j] = UNIDENTIFIED
            elif not model.nonzero[j] >= FEWEST_ROWS:
                self.status[j] = TOO_FEW_ROWS

    cdef void withhold(self, int j, Status status) noexcept:
        """Of several faults, the one that comes first in `Status` is told."""
        if self.status[j] == OK or status < self.status[j] < UNIDENTIFIED:
            self.status[j] = status

    cdef void withhold_all(self, Status status) noexcept:
        cdef int j
        for j in range(self.model.first, self.model.size):
            self.withhold(j, status)

    cdef void withhold_linked(self, int j, Status status) noexcept:
        """Coefficient j, and those whose estimates move with it."""
        cdef double* variances = self.bread.variances
        cdef double link
        cdef int k
        for k in range(self.model.first, self.model.size):
            link = self.bread.row(k)[j]
            if k == j or link * link > LINKED * variances[j] * variances[k]:
                self.withhold(k, status)

    cdef void lose_degrees(self, int j, double degrees) noexcept:
        """Allow for another doubt about the variance, as large as one with these degrees has."""
        self.degrees[j] = 1 / (1 / self.degrees[j] + 1 / degrees)

    cdef void find_means(self, const double* sums) noexcept:
        """Find the means of the user's columns, from a sum of rows in the model's basis."""
        cdef Summary model = self.model
        cdef int j
        for j in range(model.size):
            self.mean[j] = sums[j] / sums[0] + model.centre[j]
            self.mean[j] -= dot(model.shear + j * model.stride, self.mean, j)

    cdef object reading(self):
        cdef Summary model = self.model
        cdef int j, first = model.first
        margins = self.listed(self.slack), self.listed(self.jump), model.export(model.hessian, first)
        jackknife = None
        if self.jackknife is not None:
            jackknife = Jackknife(self.jackknife, self.listed(self.unclustered))
        return tuple.__new__(Reading, (
            self.listed(self.estimate),
            self.listed(self.variance),
            self.listed(self.inflation),
            self.listed(self.degrees),
            self.listed(self.information),
            [STATUSES[<int>self.status[j]] for j in range(first, model.size)],
            model.counts.n < max(<int>FEWEST_ROWS, 2 * (model.size - first)),
            model.export(self.bread.rows, first),
            model.export(model.scores, first),
            tuple.__new__(Margins, margins),
            self.listed(self.mean),
            jackknife,
            self.reach,
            self.totals,
            None,
            None,
            None,
            model.nonzero[0],
            None,
            None,
        ))

    cdef list listed(self, const double* column):
        return [number for number in column[self.model.first : self.model.size]]


cdef double rounding_error(Summary model) noexcept:
    """The rounding error of a typical row's prediction. An exact fit has no other error."""
    cdef double terms = fabs(model.estimate[0]), total = model.hessian[0]
    cdef int j
    for j in range(1, model.size):
        terms += fabs(model.estimate[j]) * sqrt(model.hessian[j * model.stride + j] / total)
    return ROUNDING * terms
