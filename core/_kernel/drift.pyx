"""How far the estimate has moved since rows were folded, and the error that this leaves.

A folded row is right only near where it was expanded: its slope is off by about half its curvature
times the square of its prediction's move. Moves are in units in which the curvature changes by a
factor of e. On steady rows they shrink, and the error with them; on sorted rows they do not.
"""

cimport cython
from libc.math cimport fabs, log, sqrt

from core._kernel.algebra cimport Scratch, add_scaled, clip, dot, multiply, scale, scratch
from core._kernel.diagnosis cimport DRIFTING, TOO_FEW_ROWS, UNIDENTIFIED, Status
from core._kernel.state cimport layout_of

DRIFT_LAYOUT = layout_of(sizeof(Distance), 4, 0)

# A coefficient's own move meets this share of the others' in its error.
cdef double SHARED = 0.7
# The largest error that widening may stand for, in standard errors, on unsteady and on steady rows.
cdef double WHEN_UNSTEADY = 0.5, WHEN_STEADY = 2
# While the moves' mean square is under this, the error is well known, and twice as much may pass.
cdef double SLIGHT = 0.03
# Where batches show the rows to be dependent, those standard errors count for up to this much more.
cdef double LARGEST_INFLATION = 3
# Rows are unsteady if a coefficient's squared moves are this many times what steady ones give.
cdef double UNSTEADY = 6
cdef double FIRST_FOLD = 500  # about the row at which folding starts


@cython.final
cdef class Drift:
    cdef int record(self, const double* step, const double* information) except -1:
        cdef int j, size = self.model.size
        cdef Scratch pull = scratch(self.model.stride)
        multiply(pull.data, information, step, size, self.model.stride)
        self.distance.squares += 2 * dot(step, self.lag, size) + dot(step, pull.data, size)
        add_scaled(self.lag, pull.data, 1, size)
        for j in range(size):
            self.squares[j] += step[j] * (2 * self.lags[j] + self.known[j] * step[j])
            self.lags[j] += self.known[j] * step[j]

    cdef void record_turn(self, double turn, double information) noexcept:
        self.distance.turn_squares += turn * (2 * self.distance.turn_lag + information * turn)
        self.distance.turn_lag += information * turn

    cdef void learn(self, const double* inverse) noexcept:
        cdef double variance
        cdef int j
        for j in range(self.model.size):
            variance = inverse[j * self.model.stride + j]
            self.known[j] = 1 / variance if variance > 0 else 0

    cdef void grow(self, double factor) noexcept:
        """Scale the tallies as the curvature grows, except for the error from a turn."""
        cdef double turn_squares = self.distance.turn_squares
        self.scale(factor)
        self.distance.turn_squares = turn_squares

    cdef void scale(self, double factor) noexcept:
        scale(<double*>self.distance, factor, DRIFT_LAYOUT.scalars)
        scale(self.lag, factor, self.model.size)
        scale(self.known, factor, self.model.size)
        scale(self.lags, factor, self.model.size)
        scale(self.squares, factor, self.model.size)

    cdef int adopt(self, const double* lag, const double* inverse) except -1:
        """Fill the tallies from the lag alone, which gives the least that the squares can be."""
        cdef Scratch moves = scratch(self.model.stride)
        cdef int j
        multiply(moves.data, inverse, lag, self.model.size, self.model.stride)
        self.learn(inverse)
        self.distance.squares = dot(moves.data, lag, self.model.size)
        for j in range(self.model.size):
            self.lag[j], self.lags[j] = lag[j], self.known[j] * moves.data[j]
            self.squares[j] = self.lags[j] * moves.data[j]

    cdef double steady_squares(self, double dispersion) noexcept:
        """What one coefficient's moves come to on steady rows."""
        return dispersion * (1 + log(1 + self.model.remembered() / FIRST_FOLD))

    cdef bint is_unsteady(self, double dispersion) noexcept:
        cdef double steady = self.steady_squares(dispersion)
        return (
            self.distance.squares > steady * (UNSTEADY + 2 * self.model.rank)
            or self.distance.turn_squares > steady * UNSTEADY
        )

    cdef double slope_error(self, int j, double gap, double total, double dispersion) noexcept:
        """The error in coefficient j. `gap` is between its column's values, if it has only two."""
        cdef double overall = sqrt(max(0.0, self.distance.squares) / total)
        cdef double own = sqrt(max(0.0, self.squares[j]) / self.known[j])
        cdef double size = max(fabs(self.model.estimate[j]), sqrt(dispersion / self.known[j]))
        cdef double from_turns = size * self.distance.turn_squares / total
        return (own * max(own * gap, SHARED * overall) + from_turns) / 2

    cdef int judge(
        self, Diagnosis found, Columns columns, const double* independent,
        double total, double dispersion, double level_error,
    ) except -1:
        """Widen each interval by its likely error, or withhold it if that is large.

        `independent` is each coefficient's variance were the rows independent, and `dispersion`
        that over its inverse information. `total` is the information of all rows, and
        `level_error` the error at their centre.
        """
        cdef Summary model = self.model
        cdef double error, allowed, steady = self.steady_squares(dispersion)
        cdef double errors = level_error * level_error, variances = 1 / total  # the intercept's
        cdef bint has_moved, is_unsteady = self.is_unsteady(dispersion)
        cdef bint is_slight = self.distance.squares + self.distance.turn_squares < SLIGHT * total
        cdef Status verdict
        cdef int j
        for j in reversed(range(model.first, model.size)):
            if j == 0:
                error = sqrt(errors / (variances * dispersion))
            elif self.known[j] and found.status[j] != UNIDENTIFIED:
                error = self.slope_error(j, columns.gap(j), total, dispersion)
                errors += (model.centre[j] * error) ** 2
                variances += model.centre[j] ** 2 / self.known[j]
                error *= sqrt(self.known[j] / dispersion)
            else:
                continue
            found.slack[j] += error * error * independent[j]
            allowed = clip(sqrt(found.variance[j] / independent[j]), 1, LARGEST_INFLATION)
            has_moved = is_unsteady or self.squares[j] > UNSTEADY * steady
            if error > WHEN_UNSTEADY * (1 + is_slight) * allowed and has_moved:
                verdict = DRIFTING
            elif error > WHEN_STEADY * allowed:
                verdict = TOO_FEW_ROWS
            else:
                continue
            if columns.gap(j):
                found.withhold_linked(j, verdict)
            else:
                found.withhold_all(verdict)


cdef Drift claim_drift(Summary model):
    cdef Drift drift = Drift.__new__(Drift)
    drift.model, drift.distance = model, <Distance*>model.claim_scalars(sizeof(Distance))
    drift.lag, drift.known = model.claim_gradient(), model.claim_vector()
    drift.lags, drift.squares = model.claim_vector(), model.claim_vector()
    return drift
