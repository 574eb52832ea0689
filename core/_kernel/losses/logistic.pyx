"""Logistic regression. Any positive target is the label 1."""

cimport cython
from libc.math cimport copysign, exp, expm1, fabs, sqrt

from core._kernel.algebra cimport clip
from core._kernel.diagnosis cimport FEWEST_ROWS, SEPARATED, Diagnosis
from core._kernel.influence cimport Influence
from core._kernel.losses.exponential cimport Exponential
from core._kernel.losses.loss cimport Bend, Derivatives, Format1
from core._kernel.rows cimport Rows
from core._kernel.state cimport Layout, joined
from core._kernel.summary cimport Summary

cdef double LONGEST_MOVE = 30  # in log odds: far enough for any step, and short of overflow
# Labels are separated if the fit leaves under this share of the rarer ones in doubt, and those are
# either very few, or surprise it less than this share of what their chances say.
cdef double SETTLED = 0.05, UNSURPRISED = 0.6


@cython.final
cdef class Logistic(Exponential):
    target_rule = "a label must be 0 or 1, -1 or 1, or false or true"
    cdef double* thirds  # the folded rows' third derivatives, w (1 - 2p), summed

    cdef bint accepts(self, double y) noexcept:
        return fabs(y) * (fabs(y) - 1) == 0

    cdef Derivatives differentiate(self, double predictor, double y) noexcept:
        return derivatives(predictor, y > 0)

    cdef Layout layout(self) noexcept:
        return joined(Exponential.layout(self), Layout(1, 0, 0))

    cdef int attach(self, Summary model, Influence influence) except -1:
        Exponential.attach(self, model, influence)
        self.thirds = <double*>model.claim_scalars(sizeof(double))

    cdef int adopt(self, Format1 old) except -1:
        cdef Summary model = self.model
        Exponential.adopt(self, old)
        self.thirds[0] = model.hessian[0] + model.batch_hessian[0]
        self.thirds[0] *= 1 - 2 * self.events[0] / max(1.0, model.counts.n)

    cdef void observe(self, Rows rows, const double* raw, const double* units) noexcept:
        cdef int i
        for i in range(rows.count):
            rows.targets[i] = rows.targets[i] > 0
        Exponential.observe(self, rows, raw, units)

    cdef void absorb(self, Rows rows) noexcept:
        cdef double thirds = self.thirds[0], chance
        cdef int i
        for i in range(rows.count):
            chance = rows.targets[i] + rows.slopes[i] / rows.weights[i]
            thirds += rows.folding[i] * rows.curvatures[i] * (1 - 2 * chance)
        self.thirds[0] = thirds

    cdef void begin_close(self, double forgetting) noexcept:
        Exponential.begin_close(self, forgetting)
        self.thirds[0] *= forgetting

    cdef void evaluate(self, Rows rows, const double* predictors) noexcept:
        cdef Derivatives at
        cdef int i
        for i in range(rows.count):
            at = derivatives(predictors[i], rows.targets[i])
            rows.slopes[i] = rows.weights[i] * at.slope
            rows.curvatures[i] = rows.weights[i] * at.curvature

    cdef Bend bend(self, double move) noexcept:
        """The folded rows' mean chance follows a logistic curve of the move. Their curvature and
        its skew fix where on it they are, and how much flatter their spread has made it."""
        cdef double curvature = self.model.hessian[0]
        if not curvature > 0:
            return Bend(move, 1, 0, 0)
        cdef double skew = clip(self.thirds[0] / curvature, -1, 1)
        cdef double level = min(1.0, 4 * curvature / self.model.counts.mass)
        cdef double steepness = (level + sqrt(level * level + 4 * skew * skew)) / 2
        # Each of these two is exact where it is tiny.
        cdef double larger = (1 + fabs(skew) / steepness) / 2
        cdef double smaller = level / (4 * steepness * larger)
        cdef double ones = smaller if skew > 0 else larger, zeros = larger if skew > 0 else smaller
        cdef double shift = clip(steepness * move, -LONGEST_MOVE, LONGEST_MOVE), odds = exp(shift)
        cdef double total = zeros + ones * odds
        cdef double after = steepness * (zeros - ones * odds) / total
        return Bend(expm1(shift) / (total * steepness), odds / (total * total), after, after - skew)

    cdef void take_bend(self, Bend bend, double growth) noexcept:
        Exponential.take_bend(self, bend, growth)
        self.thirds[0] = bend.skew * self.model.hessian[0]

    cdef double rarer(self, double events, double rows) noexcept:
        return min(events, rows - events)

    cdef int diagnose(self, Diagnosis found) except -1:
        cdef Summary model = self.model
        cdef double doubtful = model.hessian[0] / model.mean_weight()
        cdef double surprises = self.influence.moments.squares / model.mean_weight() ** 2
        cdef int j
        if doubtful < SETTLED * self.rarer(self.events[0], model.nonzero[0]) and (
            doubtful < FEWEST_ROWS + model.rank or surprises < UNSURPRISED * doubtful
        ):
            found.withhold_all(SEPARATED)
            return 0
        Exponential.diagnose(self, found)
        for j in range(model.first, model.size):  # few doubtful outcomes leave the Hessian unsure
            found.lose_degrees(j, 2 * doubtful)


cdef inline Derivatives derivatives(double predictor, double label) noexcept:
    """Without branches, which the processor could not predict."""
    cdef double sign = 1 - 2 * label
    cdef double tail = exp(-fabs(predictor)), body = 1 / (1 + tail)
    cdef double is_wrong = 0.5 + copysign(0.5, sign * predictor)
    return Derivatives(sign * (is_wrong + (1 - is_wrong) * tail) * body, tail * body * body)
