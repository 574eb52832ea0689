"""What the estimators ask of a loss. The defaults suit a quadratic one, and no caller asks which
loss it has."""

from libc.math cimport INFINITY, copysign, fabs, sqrt

from core._kernel.algebra cimport clip, row_dot
from core._kernel.arrays cimport Features, Values, features_of, value, values_of
from core._kernel.basis cimport early_median
from core._kernel.diagnosis cimport FEWEST_DEGREES, TOO_FEW_ROWS
from core._kernel.features cimport feature, look_ahead

# Fourth powers of values, times squared weights, must stay far from overflow.
LARGEST_VALUE = 1e50
LARGEST_WEIGHT = 1e30

# A sample understates the skewness of a long tail: by up to this factor in its square if the tail
# is heavier than a rare event's, and by a further factor of 2 at this many rows.
cdef double LONGEST_TAIL = 2, SHORT_SAMPLE = 60
# An interval that leans by the whole jump would lean a third too far (Hall, 1992).
cdef double LEANING = 0.75
# So few batches may agree by chance. Their variance then counts as at least this share of what
# independent rows of equal spread would give.
cdef double FEW_DEGREES = 10, LEAST_SHARE = 0.15


cdef class Loss:
    target_rule = ""  # what `accepts` asks, in words
    exposed_rule = ""  # and `accepts_exposed`; None if the loss has no use for an exposure

    def __init__(self, settings):
        pass

    def first_bad_row(self, features, targets, weights, exposures=None):
        """(row, place) of the first value that cannot be used, or None.

        The place is a column's number, "y", "weight" or "exposure".
        """
        cdef Features X = features_of(features)
        cdef Values y = values_of(targets, X.rows), weight = values_of(weights, X.rows)
        cdef Values exposure = values_of(exposures, X.rows)
        cdef double largest = LARGEST_VALUE, heaviest = LARGEST_WEIGHT, squares = INFINITY, target
        cdef const double* row
        cdef Py_ssize_t i, j, whole = X.columns // 8 * 8
        for i in range(X.rows):
            look_ahead(X, i)
            if whole and X.column_step == sizeof(double):  # cleared at once by its sum of squares
                row = <const double*>(X.start + i * X.row_step)
                squares = row_dot(row, row, whole)
            for j in range(whole if squares < largest else 0, X.columns):
                if not fabs(feature(X, i, j)) <= largest:
                    return i, j
            if exposure.start and not is_factor(value(exposure, i, 1), heaviest):
                return i, "exposure"
            target = value(y, i, 0)
            if y.start and not (
                self.accepts_exposed(target, value(exposure, i, 1))
                if exposure.start
                else self.accepts(target)
            ):
                return i, "y"
            if not fabs(target) <= largest:
                return i, "y"
            if weight.start and not is_factor(value(weight, i, 1), heaviest):
                return i, "weight"
        return None

    cdef bint accepts(self, double y) noexcept:
        return True

    cdef bint accepts_exposed(self, double y, double exposure) noexcept:
        return self.accepts(y)

    cdef Derivatives differentiate(self, double predictor, double y) noexcept:
        """One row's exact derivatives. `asgd` needs only these; the rest below is for `newton`."""
        return Derivatives(predictor - y, 1)

    # The loss's own part of the state.

    cdef Layout layout(self) noexcept:
        return Layout(0, 0, 0)

    cdef int attach(self, Summary model, Influence influence) except -1:
        """Claim what `layout` asked for, and set the limits on kept rows."""
        self.model, self.influence = model, influence

    cdef int adopt(self, Format1 old) except -1:
        """Fill it from an older state, the rest of which is loaded."""

    cdef int refresh(self) except -1:
        """Derive what rows are judged by until the next close, from stored numbers alone."""
        cdef Summary model = self.model
        self.inverse, self.capped, self.scoring_doubt = model.inverse, model.capped, 1
        self.doubt = INFINITY
        if model.counts.mass > 0:
            self.doubt = WELL_KNOWN * model.hessian[0] / model.counts.mass

    cdef int recode(self, Recoding recoding) except -1:
        """Carry over what the loss tallies by column or by coefficient, to a copy's new columns."""
        self.refresh()
        recoding.move_influence(self.influence, self.inverse)

    # A block of rows arrives.

    cdef void observe(self, Rows rows, const double* raw, const double* units) noexcept:
        """Count what `diagnose` needs of the user's own targets and features.

        `units` is what each row counts for against earlier ones, under forgetting.
        """

    cdef void expand(self, Rows rows) noexcept:
        """Find the slopes and curvatures with which the rows would be folded."""
        self.evaluate(rows, rows.predictors)

    cdef void assess(self, Rows rows) noexcept:
        """Find each row's doubt, for a leverage of 1. Its pull grows with its rate or exposure.

        It must not look at the row's target, or the folded scores would not average zero.
        """
        cdef int i
        for i in range(rows.count):
            rows.doubts[i] = max(self.doubt * rows.weights[i], WELL_KNOWN * rows.curvatures[i])

    cdef double priority(self, Rows rows, int i) noexcept:
        """How much would be lost by folding a row that is in doubt."""
        return rows.weights[i] * rows.leverages[i]

    cdef double information(self, Rows rows, int i) noexcept:
        """The row's weight in the information matrix."""
        return rows.curvatures[i]

    cdef void arrive(self, Rows rows) noexcept:
        """Take note of the expanded rows, whether they are to be folded or kept."""

    cdef void absorb(self, Rows rows) noexcept:
        """Take note of those that are `folding`: on arrival, or at a close."""

    # A batch closes: the kept rows are fitted exactly, beside the quadratic.

    cdef void begin_close(self, double forgetting) noexcept:
        """Scale all weights by `forgetting`. The default suits a fit that moves with its target."""
        cdef Summary model = self.model
        if not model.counts.batch_limit and model.kept_count and not model.first:
            model.counts.y_shift = early_median(model, 0)

    cdef int begin_fit(self, Rows rows) except -1:
        pass

    cdef void evaluate(self, Rows rows, const double* predictors) noexcept:
        """Find the rows' slopes and curvatures at these predictors."""
        cdef int i
        for i in range(rows.count):
            rows.slopes[i] = rows.weights[i] * (rows.exposures[i] * predictors[i] - rows.targets[i])
            rows.curvatures[i] = rows.weights[i] * rows.exposures[i]

    cdef void add_prior(self, double* prior, const double* hessian) noexcept:
        """Set a precision about zero, if the loss may have no minimum. No reading includes it."""

    cdef Bend bend(self, double move) noexcept:
        return Bend(move, 1, 0, 0)

    cdef void take_bend(self, Bend bend, double growth) noexcept:
        """The quadratic has followed this bend, and its Hessian has grown by `growth` in all."""

    cdef bint refine(self, Rows rows, const double* inverse, double gain) except -1:
        """After a Newton step that gained this much: whether the fit is done."""
        return True

    cdef int end_fit(self, Rows rows, const double* moved) except -1:
        """Leave the rows expanded about the new estimate."""
        self.evaluate(rows, rows.predictors)

    cdef void find_leverages(self, Rows rows, const double* inverse) noexcept:
        """Find the kept rows' leverages, given the inverse of the whole fit's Hessian."""
        self.model.forms(rows.leverages, inverse, rows.values, rows.count)

    cdef double unfitted_slope(self, Rows rows, int i, double left_over) noexcept:
        """A kept row's slope had the fit not seen it; `left_over` is 1 less its hat value."""
        return rows.slopes[i] / left_over

    cdef void end_close(self) noexcept:
        pass

    # The model is read.

    cdef const double* row_sums(self) noexcept:
        """A sum of all rows, from which a lift takes the columns' means."""
        return self.model.hessian

    cdef int diagnose(self, Diagnosis found) except -1:
        """Withhold or widen what cannot be trusted as it is."""

    cdef void check_degrees(self, Diagnosis found, int j, bint excused) noexcept:
        """Ask for enough batches. The plug-in needs them too, but has a degree for each row."""
        cdef double least
        if not (found.degrees[j] >= FEWEST_DEGREES or excused):
            found.withhold(j, TOO_FEW_ROWS)
        if found.degrees[j] < FEW_DEGREES:
            least = LEAST_SHARE * self.influence.moments.squares / self.model.hessian[0]
            found.slack[j] += max(0.0, least * found.bread.variances[j] - found.variance[j])
        if self.model.plug_in:
            found.degrees[j] = self.model.counts.n - self.model.rank

    cdef double jump_size(self, double expected) noexcept:
        """The size of the rare, large targets that skew the rest, beyond what is `expected`.

        It is negative if they lie below the rest.
        """
        cdef double squares = self.influence.moments.squares
        if not squares > 0:
            return 0
        cdef double jump = fabs(self.influence.moments.cubes) / squares
        cdef double sizes = self.influence.moments.sizes
        cdef double tail = clip(jump * sizes / (2 * squares), 1, LONGEST_TAIL)
        jump = max(0.0, jump - expected) * sqrt(tail * (1 + SHORT_SAMPLE / self.model.remembered()))
        return copysign(LEANING * jump, -self.influence.moments.cubes)


cdef inline bint is_factor(double value, double largest) noexcept:
    return value == 0 or 1 / largest <= value <= largest
