"""Poisson regression, for any target that is not negative."""

cimport cython
from libc.math cimport exp, expm1, log, log1p

from core._kernel.algebra cimport Scratch, clip, scratch
from core._kernel.diagnosis cimport Diagnosis
from core._kernel.losses.exponential cimport Exponential
from core._kernel.losses.loss cimport Bend, Derivatives
from core._kernel.rows cimport Rows
from core._kernel.summary cimport Summary

cdef double LONGEST_MOVE = 30  # in log rate: far enough for any step, and short of overflow
# A kept row's prediction from far away could overflow. So this far above its log target, its loss
# goes on as a parabola, which is raised by the second amount while the fit is on it.
cdef double HEADROOM = 8, RAISE = 2


@cython.final
cdef class Poisson(Exponential):
    target_rule = exposed_rule = "a count must not be negative"
    cdef Scratch ceilings  # by kept row: where its parabola starts

    cdef bint accepts(self, double y) noexcept:
        return y >= 0

    cdef Derivatives differentiate(self, double predictor, double y) noexcept:
        cdef double rate = exp(predictor)
        return Derivatives(rate - y, rate)

    cdef void expand(self, Rows rows) noexcept:
        cdef int i
        for i in range(rows.count):
            rows.curvatures[i] = rows.weights[i] * expected(rows.exposures[i], rows.predictors[i])
            rows.slopes[i] = rows.curvatures[i] - rows.weights[i] * rows.targets[i]

    cdef int begin_fit(self, Rows rows) except -1:
        """If some row starts on its parabola, all get low ones, lest they drag the fit about."""
        cdef double rate, headroom = HEADROOM
        cdef int i
        self.ceilings = scratch(rows.count)
        for i in range(rows.count):
            rate = log1p(rows.targets[i]) - log(rows.exposures[i])
            self.ceilings.data[i] = max(rate, self.model.estimate[0])
            if rows.predictors[i] > self.ceilings.data[i] + HEADROOM:
                headroom = 0
        for i in range(rows.count):
            self.ceilings.data[i] += headroom

    cdef void evaluate(self, Rows rows, const double* predictors) noexcept:
        cdef double above, below
        cdef int i
        for i in range(rows.count):
            above = max(0.0, predictors[i] - self.ceilings.data[i])
            below = min(predictors[i], self.ceilings.data[i])
            rows.curvatures[i] = rows.weights[i] * expected(rows.exposures[i], below)
            rows.slopes[i] = rows.curvatures[i] * (1 + above) - rows.weights[i] * rows.targets[i]

    cdef Bend bend(self, double move) noexcept:
        move = clip(move, -LONGEST_MOVE, LONGEST_MOVE)
        return Bend(expm1(move), exp(move), 1, 0)

    cdef bint refine(self, Rows rows, const double* inverse, double gain) except -1:
        cdef bint is_clear = True
        cdef int i
        for i in range(rows.count):
            if rows.predictors[i] > self.ceilings.data[i]:
                self.ceilings.data[i] += RAISE
                is_clear = False
        return is_clear and Exponential.refine(self, rows, inverse, gain)

    cdef int diagnose(self, Diagnosis found) except -1:
        """The log scale takes out the skewness of Poisson counts, but not that of a longer tail."""
        cdef Summary model = self.model
        cdef double jump = self.jump_size(self.influence.moments.squares / model.hessian[0])
        cdef int j
        Exponential.diagnose(self, found)
        for j in range(model.first, model.size):
            found.jump[j] = jump * found.bread.variances[j] * self.influence.lean(j)


cdef inline double expected(double exposure, double predictor) noexcept:
    return exposure * exp(predictor) if exposure else 0
