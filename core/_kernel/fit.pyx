"""The exact fit: the folded rows' quadratic, plus the true loss of the kept rows."""

cimport cython
from libc.math cimport isfinite, ldexp, sqrt

from core._kernel.algebra cimport (
    add_scaled, clear, copy, dot, loops, mirror, multiply, scale, scratch, take
)
from core._kernel.losses.loss cimport Bend
from core._kernel.rows cimport make_rows

cdef int MOST_STEPS = 100, MOST_TRIALS = 100
# A shortened step must use up this share of the slope, and aims this far short of the minimum.
cdef double PROGRESS = 0.1, SHORT = 1e-3
# While moving all predictions together would change the curvature by this factor, do only that.
# The folded rows follow such a move exactly, and the rest of Newton's step would be far too long.
cdef double SHARP_BEND = 2


@cython.final
cdef class Fit:
    """It starts with the first step found, and none taken."""

    def __init__(self, Summary model, Loss loss):
        cdef int count = model.kept_count, stride = model.stride, area = stride * stride
        self.model, self.loss, self.size, self.stride = model, loss, model.size, stride
        self.memory = scratch(3 * area + 5 * stride + 2 * count)
        cdef double* memory = self.memory.data
        self.hessian, self.inverse = take(&memory, area), take(&memory, area)
        self.prior, self.gradient = take(&memory, area), take(&memory, stride)
        self.moved, self.step = take(&memory, stride), take(&memory, stride)
        self.pull, self.spread = take(&memory, stride), take(&memory, stride)
        self.moves, self.trial = take(&memory, count), take(&memory, count)
        self.rows = kept_rows(model)
        loss.begin_fit(self.rows)
        self.find_step()

    cdef int solve(self) except -1:
        """Move the model's estimate to the minimum, by Newton's method."""
        cdef int steps
        for steps in range(MOST_STEPS):
            if steps:
                self.find_step()
            self.advance(1 if self.loss.is_quadratic else self.search())
            if not isfinite(self.gain) or self.loss.refine(self.rows, self.inverse, self.gain):
                break
        self.loss.end_fit(self.rows, self.moved)

    cdef int find_step(self) except -1:
        cdef Summary model = self.model
        cdef Rows rows = self.rows
        cdef int i, size = self.size, stride = self.stride
        copy(self.hessian, model.hessian, stride * stride)
        copy(self.gradient, model.gradient, size)
        if rows.count:
            self.loss.evaluate(rows, rows.predictors)
            loops.mix(self.gradient, rows.values, rows.slopes, 1, rows.count, stride)
            rows.add_squares(self.hessian, rows.curvatures)
            mirror(self.hessian, size, stride)
        if not self.loss.is_quadratic:
            self.loss.add_prior(self.prior, self.hessian)
            loops.mix(self.gradient, self.prior, model.estimate, 1, size, stride)
            add_scaled(self.hessian, self.prior, 1, stride * stride)
        self.pivots = model.invert(self.hessian, self.inverse, NULL)
        multiply(self.step, self.inverse, self.gradient, size, stride)
        scale(self.step, -1, size)
        cdef double level = 0 if model.first else -self.gradient[0] / self.hessian[0]
        if self.is_sharp(level) and self.is_sharp(remainder(self.pull, model, self.step)):
            clear(self.step, size)
            self.step[0] = level
        self.gain = -dot(self.gradient, self.step, size)
        for i in range(rows.count):
            self.moves[i] = dot(rows.row(i), self.step, size)
        self.mean = remainder(self.pull, model, self.step)
        self.prior_squares = model.form(self.prior, self.step)
        self.start = dot(model.gradient, self.step, size)
        for i in range(size):
            self.start += self.step[i] * dot(self.prior + i * stride, model.estimate, size)
        self.squares = max(0.0, dot(self.pull, self.step, size))

    cdef bint is_sharp(self, double move) noexcept:
        return not 1 / SHARP_BEND < self.loss.bend(move).growth < SHARP_BEND

    cdef double search(self) noexcept:
        """A length for the step that stops at or before the minimum along it."""
        cdef double length = 1, before = 0, beyond = 1, slope, chord
        cdef int trial
        for trial in range(MOST_TRIALS):
            slope = self.slope_at(length)
            if not slope <= 0:
                beyond = length
            elif trial == 0 or slope > (PROGRESS - 1) * self.gain:
                return length
            else:
                before = length
            # First where the slope's chord crosses zero, then ever further back, then by halves.
            chord = max(0.1, self.gain / (self.gain + slope)) if slope > 0 else 0.1
            length = sqrt(before * beyond) or length * (1 - SHORT) * min(ldexp(1, -trial), chord)
            if before and not before < length < beyond:  # a kink, too sharp to land on
                return beyond
        return before

    cdef double slope_at(self, double length) noexcept:
        cdef Rows rows = self.rows
        cdef Bend bend = self.loss.bend(length * self.mean)
        cdef double total = self.model.hessian[0], squares = length * length * self.squares
        cdef double slope = self.start + length * (self.prior_squares + bend.growth * self.squares)
        cdef int i
        cdef double lean = bend.growth * tilt(bend, squares, total) * squares / 2
        slope += self.mean * (total * bend.rise + lean)
        for i in range(rows.count):
            self.trial[i] = rows.predictors[i] + length * self.moves[i]
        self.loss.evaluate(rows, self.trial)
        return slope + dot(rows.slopes, self.moves, rows.count)

    cdef void advance(self, double length) noexcept:
        """Take the step, and expand the folded rows anew about where it ends.

        The loss knows what their mean move does to them. Their curvature leans to the side to which
        the loss is skewed, as if their features were normal.
        """
        cdef Summary model = self.model
        cdef int j, size = self.size, stride = self.stride
        cdef Bend bend = self.loss.bend(length * self.mean)
        cdef double total = model.hessian[0], squares = length * length * self.squares
        cdef double skew = tilt(bend, squares, total), growth
        cdef double* row
        remainder(self.spread, model, model.estimate)
        add_scaled(model.estimate, self.step, length, size)
        add_scaled(self.moved, self.step, length, size)
        add_scaled(self.rows.predictors, self.moves, length, self.rows.count)
        if not total > 0:
            return
        cdef double lean = bend.growth * skew * squares / 2
        add_scaled(model.gradient, model.hessian, bend.rise + lean / total, size)
        add_scaled(model.gradient, self.pull, length * bend.growth, size)
        if bend.growth == 1 and skew == 0:
            return
        cdef double flattening = bend.growth - 1 - (bend.skew - bend.turn) * bend.rise
        add_scaled(model.gradient, self.spread, flattening, size)
        # Each row a becomes a + shift.
        cdef double* shift = self.pull
        scale(shift, skew * length / total, size)
        add_scaled(shift, self.spread, bend.turn / total, size)
        shift[0] = 0
        for j in reversed(range(1, size)):
            row = model.hessian + j * stride
            add_scaled(row, model.hessian, shift[j], size)
            add_scaled(row, shift, row[0], size)
        add_scaled(model.hessian, shift, total, size)
        growth = bend.growth * (1 + skew * bend.skew * squares / (2 * total))
        scale(model.hessian, growth, stride * stride)
        mirror(model.hessian, size, stride)
        self.loss.take_bend(bend, growth)


cdef double remainder(double* pull, Summary model, const double* step) noexcept:
    """Return the mean move of the folded rows' predictors, and put H times the rest in `pull`."""
    multiply(pull, model.hessian, step, model.size, model.stride)
    cdef double mean = pull[0] / model.hessian[0] if model.hessian[0] > 0 else 0
    add_scaled(pull, model.hessian, -mean, model.size)
    return mean


cdef inline double tilt(Bend bend, double squares, double total) noexcept:
    """The skew, damped for a step so uneven that normal features would be a poor guess."""
    return bend.skew / (1 + squares / total) if squares else bend.skew


cdef Rows kept_rows(Summary model):
    cdef Rows rows = make_rows(model.kept_count, model.size)
    cdef double* row
    cdef int i
    for i in range(rows.count):
        row = rows.row(i)
        row[0] = 1
        copy(row + 1, model.kept_row(i).features, model.size - 1)
        model.apply_shear(row)
        add_scaled(row, model.centre, -1, model.size)
        rows.exposures[i], rows.buckets[i] = model.kept_row(i).exposure, model.kept_row(i).bucket
        rows.targets[i] = model.kept_row(i).target - rows.exposures[i] * model.counts.y_shift
        rows.weights[i] = model.kept_row(i).weight
        rows.predictors[i] = dot(row, model.estimate, model.size)
    return rows
