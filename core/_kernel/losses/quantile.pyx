"""Quantile regression.

A row outside its kernel has a constant slope, and folds exactly. So when there is no room for all
the rows in doubt, those nearest the fitted plane are kept (Portnoy and Koenker, 1997). What is
known of a prediction is judged by the rows' Gram matrix G, as in a tail the Hessian H rests on few.
"""

cimport cython
from libc.math cimport INFINITY, cbrt, fabs, sqrt

from core._kernel.algebra cimport (
    BLOCK, OuterSum, Scratch, add_scaled, clear, clip, copy, dot, loops, mirror, multiply,
    outer_sum, scale, scratch,
)
from core._kernel.columns cimport COLUMNS_LAYOUT, Columns, claim_columns
from core._kernel.dependence cimport outlasts_batches
from core._kernel.diagnosis cimport DIVERGED, DRIFTING, FEWEST_EVENTS, TIED, TOO_FEW_ROWS, Diagnosis
from core._kernel.drift cimport DRIFT_LAYOUT, Drift, claim_drift
from core._kernel.fit cimport kept_rows
from core._kernel.influence cimport Influence
from core._kernel.losses.kernels cimport Kernels, Scales
from core._kernel.losses.loss cimport WELL_KNOWN, Derivatives, Format1, Loss
from core._kernel.losses.targets cimport Range, Ties, rounding_step, typical_step, watch, widen
from core._kernel.recoding cimport Recoding
from core._kernel.rows cimport Rows
from core._kernel.state cimport Layout, joined, layout_of
from core._kernel.summary cimport Bread, Summary

# A fit is done when a step gains less than this share of a squared standard error, and the kernels
# change by less than this on average. They change by this factor at most, in this many steps.
cdef double SETTLED = 0.05, STEADY_WIDTHS = 0.15, FASTEST_CHANGE = 3, MOST_CHANGES = 30
# An interval needs this many tail rows for each coefficient, and as many behind its own.
cdef double FEWEST_IN_TAIL = 3
# The estimate is skewed, and its variance is allowed this much more, over those behind it.
cdef double SKEW = 5
cdef double NORMAL_KURTOSIS = 3
# The quantile is on a lump of equal targets if this share of neighbours in a kernel are equal.
cdef double LUMPED = 0.7
# On steady rows the plane stays within this many standard errors of where it has been on average.
cdef double TRAVEL = 8
# A plane has left its targets if it is this many times their range away; more while few are seen.
cdef double FAR = 5, FAR_UNSEEN = 1e6
# A format 1 fit had run away if its moves have this mean square, or if in a tail this thin its
# scores vary this many times as much as they should.
cdef double RUNAWAY = 0.25, THIN_TAIL = 0.025, WILD_SCORES = 5


# What stands in for the targets that format 1 did not record.
cdef struct Inherited:
    double span
    double is_lost  # whether its fit had run away


@cython.final
cdef class Quantile(Loss):
    exposed_rule = None
    cdef Kernels kernels
    cdef Columns columns
    cdef Drift drift
    cdef Range* seen
    cdef Ties* ties
    cdef Inherited* inherited
    cdef double* travel      # sum over rows of how far the plane's centre has moved since
    cdef double* gram        # G, of all rows up to the last close
    cdef double* batch_gram
    cdef double* whole       # H with the kept rows, at the last close
    cdef double* surprise    # the batch's gradient, in units of each row's chance to pass the plane
    cdef OuterSum gram_sum
    cdef Scratch derived
    cdef double* whole_capped
    cdef int steps           # of the fit so far

    def __init__(self, settings):
        self.kernels = Kernels(settings)

    cdef Derivatives differentiate(self, double predictor, double y) noexcept:
        return Derivatives((predictor > y) - self.kernels.quantile, 0)

    cdef Layout layout(self) noexcept:
        cdef size_t scalars = sizeof(Scales) + sizeof(Range) + sizeof(Ties) + sizeof(Inherited)
        scalars += sizeof(double)
        return joined(layout_of(scalars, 1, 3), joined(COLUMNS_LAYOUT, DRIFT_LAYOUT))

    cdef int attach(self, Summary model, Influence influence) except -1:
        Loss.attach(self, model, influence)
        self.kernels.scales = <Scales*>model.claim_scalars(sizeof(Scales))
        self.seen = <Range*>model.claim_scalars(sizeof(Range))
        self.ties = <Ties*>model.claim_scalars(sizeof(Ties))
        self.inherited = <Inherited*>model.claim_scalars(sizeof(Inherited))
        self.travel = <double*>model.claim_scalars(sizeof(double))
        self.surprise = model.claim_gradient()
        self.gram, self.batch_gram = model.claim_matrix(), model.claim_matrix()
        self.whole = model.claim_matrix()
        self.columns, self.drift = claim_columns(model), claim_drift(model)
        self.kept_limit = <int>clip(32 * model.size, 512, 2048)
        self.kept_when_crowded = self.kept_limit // 2

    cdef int adopt(self, Format1 old) except -1:
        """Take all rows to have had one density."""
        cdef Summary model = self.model
        cdef Rows rows = kept_rows(model)
        cdef Scratch lag = scratch(model.stride)
        cdef int i, area = model.stride * model.stride
        cdef double first = model.kept_row(0).target if rows.count else model.counts.y_shift
        cdef double one = 1
        self.seen[0] = Range(first, first, first, 0, 0)
        for i in range(rows.count):
            widen(self.seen, &model.kept_row(i).target, &one, 1)
        self.columns.adopt(old.low, old.high, old.varied)
        if not model.counts.batch_limit:
            return 0
        cdef double mass = model.counts.mass + model.counts.batch_mass
        cdef double sparsity = old.bandwidth * cbrt(model.remembered()) / self.kernels.hall_sheather
        add_scaled(self.gram, model.hessian, 1, area)
        add_scaled(self.gram, model.batch_hessian, 1, area)
        if self.gram[0] > 0:
            sparsity = mass / self.gram[0]
        scale(self.gram, sparsity, area)
        rows.add_squares(self.gram, rows.weights)
        add_scaled(self.whole, self.gram, 1 / sparsity, area)
        self.inherited.span = sparsity
        self.ties.trials, self.ties.ties = 1, old.tie_rate / 0.4 * LUMPED  # its limit was 0.4
        self.take_scales()
        self.refresh()
        add_scaled(lag.data, old.lag, 1 / self.kernels.spread, model.size)
        self.drift.adopt(lag.data, self.inverse)
        self.inherited.is_lost = self.had_run_away()

    cdef bint had_run_away(self) noexcept:
        cdef double weight = self.model.mean_weight(), spread = self.kernels.spread
        cdef bint has_moved = self.drift.distance.squares > RUNAWAY * self.gram[0]
        cdef bint is_wild = self.model.scores[0] > WILD_SCORES * spread * weight * self.gram[0]
        return (
            (has_moved and self.drift.is_unsteady(weight / spread))
            or (is_wild and spread < THIN_TAIL)
            or self.has_left_targets()
        )

    cdef int refresh(self) except -1:
        cdef Summary model = self.model
        cdef int area = model.stride * model.stride
        if self.derived is None:
            self.derived = scratch(4 * area)
            self.kernels.make_room(self.kept_limit)
            self.gram_sum = outer_sum(self.batch_gram, model.size, model.stride)
        cdef double* derived = self.derived.data
        self.inverse, self.capped, self.whole_capped = derived, derived + area, derived + 2 * area
        model.invert(self.gram, derived, derived + area)
        model.invert(self.whole, derived + 3 * area, self.whole_capped)
        self.kernels.sparsity = self.gram[0] / self.whole[0] if self.whole[0] > 0 else INFINITY
        self.doubt = WELL_KNOWN / (2 * self.kernels.spread) if self.gram[0] > 0 else INFINITY
        self.scoring_doubt = INFINITY

    cdef int recode(self, Recoding recoding) except -1:
        Loss.recode(self, recoding)
        recoding.move_columns(self.columns)
        recoding.move_drift(self.drift, self.inverse)

    cdef void observe(self, Rows rows, const double* raw, const double* units) noexcept:
        if self.model.counts.n == 0:
            self.seen.lowest = self.seen.highest = self.seen.last = rows.targets[0]
        self.columns.observe(raw, rows.count, self.model.counts.n == 0)
        widen(self.seen, rows.targets, units, rows.count)

    cdef void expand(self, Rows rows) noexcept:
        cdef int i
        self.model.forms(rows.leverages, self.capped, rows.values, rows.count)
        self.weigh_by(rows, self.whole_capped)
        for i in range(rows.count):
            self.kernels.measure(i, rows.leverages[i])
            self.kernels.widths[i] = self.kernels.cores[i]
        self.evaluate(rows, rows.predictors)

    cdef inline void weigh_by(self, Rows rows, const double* inverse) noexcept:
        self.model.forms(self.kernels.under_hessian, inverse, rows.values, rows.count)

    cdef void assess(self, Rows rows) noexcept:
        cdef int i
        for i in range(rows.count):
            rows.doubts[i] = self.doubt * rows.weights[i]

    cdef double priority(self, Rows rows, int i) noexcept:
        return self.kernels.nearness(rows, i)

    cdef double information(self, Rows rows, int i) noexcept:
        return rows.weights[i]

    cdef void arrive(self, Rows rows) noexcept:
        cdef double factors[BLOCK]
        cdef double spread = self.kernels.spread
        cdef int i
        if self.model.counts.batch_limit:  # The first close makes G anew from the kept rows.
            self.gram_sum.add_rows(rows.values, rows.weights, rows.count)
        if self.gram[0] > 0:
            for i in range(rows.count):
                factors[i] = rows.slopes[i] / (spread + 2 * rows.leverages[i] * rows.weights[i])
            loops.mix(self.surprise, rows.values, factors, 1, rows.count, rows.stride)

    cdef void absorb(self, Rows rows) noexcept:
        """A widened kernel would leave curvature from far off the quantile in H for good."""
        cdef Kernels kernels = self.kernels
        cdef int i
        for i in range(rows.count):
            if not rows.folding[i]:
                continue
            is_widened = kernels.cores[i] < (1 - 2 * STEADY_WIDTHS) * kernels.widths[i]
            if is_widened and not self.is_reading:
                kernels.widths[i] = kernels.cores[i]
                kernels.smooth(rows, i, rows.predictors[i])
            watch(self.ties, rows.targets[i], rows.predictors[i], kernels.widths[i])

    cdef void begin_close(self, double forgetting) noexcept:
        cdef int area = self.model.stride * self.model.stride
        Loss.begin_close(self, forgetting)
        add_scaled(self.gram, self.batch_gram, 1, area)
        clear(self.batch_gram, area)
        scale(self.gram, forgetting, area)
        scale(self.whole, forgetting, area)
        scale(self.surprise, forgetting, self.model.size)
        self.drift.scale(forgetting)
        self.travel[0] *= forgetting
        self.take_scales()
        self.seen.log_steps *= sqrt(forgetting)
        self.seen.steps *= sqrt(forgetting)

    cdef void take_scales(self) noexcept:
        cdef Scales* scales = self.kernels.scales
        scales.rows, scales.weight = self.model.remembered(), self.model.mean_weight()
        scales.span = max(self.seen.highest - self.seen.lowest, self.inherited.span)
        scales.typical = typical_step(self.seen)

    cdef int begin_fit(self, Rows rows) except -1:
        cdef Summary model = self.model
        cdef double reach
        cdef int i
        if not model.counts.batch_limit:  # the centre was not known when these rows arrived
            clear(self.gram, model.stride * model.stride)
            rows.add_squares(self.gram, rows.weights)
            mirror(self.gram, model.size, model.stride)
        self.refresh()
        self.steps, reach = 0, max(10 * self.kernels.scales.typical, self.kernels.narrowest())
        model.forms(rows.leverages, self.capped, rows.values, rows.count)
        self.weigh_by(rows, self.whole_capped)
        for i in range(rows.count):
            self.kernels.widths[i] = min(
                self.kernels.measure(i, rows.leverages[i]),
                fabs(rows.predictors[i] - rows.targets[i]) + reach,
            )

    cdef void evaluate(self, Rows rows, const double* predictors) noexcept:
        cdef int i
        for i in range(rows.count):
            self.kernels.smooth(rows, i, predictors[i])

    cdef bint refine(self, Rows rows, const double* inverse, double gain) except -1:
        """Bring the kernels towards their right widths."""
        cdef Kernels kernels = self.kernels
        cdef Ties ties = self.ties[0]
        cdef double ratio, curvature = self.model.hessian[0], change = 0, largest = 1
        cdef int i
        self.steps += 1
        for i in range(rows.count):
            watch(&ties, rows.targets[i], rows.predictors[i], kernels.widths[i])
            curvature += rows.curvatures[i]
        kernels.sparsity = self.gram[0] / curvature
        kernels.scales.rounding = min(rounding_step(&ties), kernels.scales.typical)
        cdef double squared_error = kernels.scales.weight * kernels.spread * kernels.sparsity
        cdef bint is_near = gain < SETTLED * squared_error
        if self.steps > MOST_CHANGES or not rows.count:
            return is_near or not rows.count
        self.weigh_by(rows, inverse)
        for i in range(rows.count):
            ratio = kernels.measure(i, rows.leverages[i]) / kernels.widths[i]
            ratio = clip(ratio, 1 / FASTEST_CHANGE, FASTEST_CHANGE)
            kernels.widths[i] *= ratio
            ratio = max(ratio, 1 / ratio)
            change, largest = change + ratio - 1, max(largest, ratio)
        return is_near and change < STEADY_WIDTHS * rows.count and largest < FASTEST_CHANGE - 1

    cdef int end_fit(self, Rows rows, const double* moved) except -1:
        """The fit draws rows towards the plane, so their density is taken as if it had not."""
        cdef Summary model = self.model
        cdef Scratch step = scratch(model.stride)
        cdef double drawn, width
        cdef int i
        self.evaluate(rows, rows.predictors)
        for i in range(rows.count):
            drawn = rows.slopes[i] * rows.leverages[i] * self.kernels.sparsities[i]
            width = self.kernels.widths[i]
            rows.curvatures[i] = rows.weights[i] * self.kernels.density(
                rows.predictors[i] - rows.targets[i] + clip(drawn, -width / 2, width / 2), width
            )
        copy(self.whole, model.hessian, model.stride * model.stride)
        rows.add_squares(self.whole, rows.curvatures)
        multiply(step.data, self.inverse, self.surprise, model.size, model.stride)
        self.drift.record(step.data, self.gram)
        clear(self.surprise, model.size)
        # Until the tail holds a few rows the plane may be anywhere, and those near it are kept.
        cdef double early = FEWEST_EVENTS * model.mean_weight() / self.kernels.spread
        cdef double earlier = model.counts.mass - early
        if earlier > 0 and model.hessian[0] > 0:
            self.travel[0] += earlier * dot(model.hessian, moved, model.size) / model.hessian[0]

    cdef void find_leverages(self, Rows rows, const double* inverse) noexcept:
        """`begin_fit` found them under G."""

    cdef double unfitted_slope(self, Rows rows, int i, double left_over) noexcept:
        cdef double weight = rows.weights[i], quantile = self.kernels.quantile
        return clip(rows.slopes[i] / left_over, -weight * quantile, weight * (1 - quantile))

    cdef void end_close(self) noexcept:
        self.drift.learn(self.inverse)
        if self.inherited.span and self.has_left_targets():  # its quadratic will never be right
            self.inherited.is_lost = True

    cdef const double* row_sums(self) noexcept:
        return self.gram

    cdef int diagnose(self, Diagnosis found) except -1:
        cdef Summary model = self.model
        cdef Bread by_rows = model.bread(self.inverse)
        cdef Scratch independent = scratch(model.stride)
        cdef double weight = model.mean_weight(), spread = self.kernels.spread, behind, gap
        cdef double tail = min(self.kernels.quantile, 1 - self.kernels.quantile)
        cdef double step = self.kernels.narrowest()
        cdef double rounding = step / 2 / (1 + self.smear(found, by_rows) / step**2)
        cdef int j
        for j in range(model.first, model.size):
            behind = self.influence.evenness(j) / (by_rows.variances[j] * weight)
            behind = tail * min(model.nonzero[0], behind)
            self.check_degrees(found, j, False)
            found.lose_degrees(j, 2 * behind)
            if (
                tail * model.nonzero[j] < FEWEST_EVENTS
                or min(behind, tail * model.nonzero[0] / model.rank) < FEWEST_IN_TAIL
            ):
                found.withhold(j, TOO_FEW_ROWS)
            # The interval holds the quantile both with the targets' rounding and without it.
            gap = self.columns.gap(j)
            found.slack[j] += 2 * (rounding / gap) ** 2 if gap else 0 if j else rounding * rounding
            found.slack[j] += SKEW / behind * found.variance[j]
            independent.data[j] = weight * spread * model.form(self.gram, found.bread.row(j))
        if self.ties.ties > LUMPED * self.ties.trials or not self.kernels.scales.span > 0:
            found.withhold_all(TIED)
        elif self.inherited.is_lost or self.has_left_targets():
            found.withhold_all(DIVERGED)
        elif self.has_travelled() or outlasts_batches(found, self.influence):
            found.withhold_all(DRIFTING)
        self.drift.judge(
            found, self.columns, independent.data, self.gram[0], weight / spread,
            self.drift.distance.squares / self.gram[0] / 2,
        )

    cdef double smear(self, Diagnosis found, Bread by_rows) noexcept:
        """The variance that numeric columns give to most rows' predictions. It blurs a rounded
        target's steps. A column counts for less the more its spread rests on a few rows."""
        cdef Summary model = self.model
        cdef double variance, share, total = 0
        cdef int j
        for j in range(1, model.size):
            if self.columns.varied[j] and by_rows.variances[j] > 0:
                variance = 1 / (by_rows.variances[j] * self.gram[0])
                share = min(1.0, NORMAL_KURTOSIS * self.influence.evenness(j) * variance)
                share *= model.nonzero[j] / model.nonzero[0]
                total += variance * (share * found.estimate[j]) ** 2
        return total

    cdef bint has_travelled(self) noexcept:
        """Whether the plane has passed through rows that were far from it when they were folded."""
        cdef double spread = self.kernels.spread, rows = self.gram[0] / self.model.mean_weight()
        cdef double unit = max(spread * self.kernels.sparsity, self.kernels.narrowest())
        return fabs(self.travel[0]) / self.gram[0] > unit * max(1.0, TRAVEL / sqrt(spread * rows))

    cdef bint has_left_targets(self) noexcept:
        cdef Summary model = self.model
        cdef double distance = sqrt(model.form(self.gram, model.estimate) / self.gram[0])
        cdef double shift = model.counts.y_shift
        cdef double reach = max(self.seen.highest - shift, shift - self.seen.lowest) or fabs(shift)
        return distance > reach * (FAR + FAR_UNSEEN / (1 + self.seen.steps) ** 1.5) > 0
