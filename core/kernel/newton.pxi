# The `newton` method's state, and the way of one row into it. docs/methods.md has the derivation.
#
# Past rows are held as a quadratic in the coefficients. A row whose prediction is already well
# known joins the open batch, expanded about the current estimate. Any other row (each of the first
# few hundred, a new category, an outlier) is kept whole and fitted exactly until its prediction is.

# A prediction is well known once about this many rows stand behind it.
cdef double WELL_KNOWN = 50
# With rare events it takes more rows: as many as would tell that much at this curvature a row. A
# score needs a far rougher prediction than an expansion does.
cdef double TO_FOLD = 0.25, TO_SCORE = 0.02

cdef struct NewtonCounts:
    double n
    double weights      # sum of all rows' weights
    double mass         # the same for rows in `hessian`, after forgetting
    double batch_mass
    double batch_rows   # l
    double batch_limit  # 0 until the first batch has closed
    double batch_start
    double boost        # what forgetting makes a new row weigh against those in `hessian`
    double y_shift
    double bandwidth    # quantile loss only, like the next two
    double last_near    # the last target that fell inside the kernel
    double tie_rate     # how often such targets repeat


@cython.final
cdef class Newton(State):
    cdef object settings
    cdef NewtonCounts* counts
    cdef Loss loss
    cdef bint plug_in
    cdef int first  # column 0 is always the constant; without an intercept it is not fitted
    cdef double growth
    cdef double* centre
    cdef double* estimate        # x, for centred columns and a shifted target
    cdef double* gradient        # of the quadratic at x
    cdef double* batch_gradient  # g
    cdef double* lag             # sum of each batch's Hessian times how far x has moved since
    cdef double* concentration   # by coefficient: sum of the batches' squared shares of its information
    cdef double* unseen          # by coefficient: share of its variance that fitting hid from `scores`
    cdef double* nonzero         # by column: rows that are not zero
    cdef double* events          # ... and those of them with a positive target
    cdef double* low             # by column: its two values, until `varied` says it has more
    cdef double* high
    cdef double* varied
    cdef double* hessian         # H
    cdef double* batch_hessian   # Hb
    cdef double* scores          # V
    # Derived from the above by `refresh`, and not stored.
    cdef Scratch derived
    cdef double* inverse
    cdef double* capped
    cdef double* reach           # a diagonal matrix that is at least `capped`
    cdef double* origin          # the intercept at the user's zero, as a mix of x
    cdef double* work
    cdef int rank

    def __init__(self, settings, int features):
        self.settings = settings
        self.loss = Loss(settings.loss_code, settings.quantile or 0)
        self.plug_in = settings.covariance_code == PLUG_IN
        self.first = not settings.intercept
        self.growth = 2 ** (1 / settings.half_life) if settings.half_life else 1
        # Least squares loses nothing by folding early, so it keeps fewer.
        self.kept_limit = 256 if self.loss.kind == LINEAR else 512
        self.allocate(features + 1, sizeof(NewtonCounts) // sizeof(double), 12, 3)
        self.counts = <NewtonCounts*>self.memory.data
        self.counts.boost = 1
        self.centre, self.estimate, self.gradient = self.vector(0), self.vector(1), self.vector(2)
        self.batch_gradient, self.lag = self.vector(3), self.vector(4)
        self.concentration, self.unseen = self.vector(5), self.vector(6)
        self.nonzero, self.events = self.vector(7), self.vector(8)
        self.low, self.high, self.varied = self.vector(9), self.vector(10), self.vector(11)
        self.hessian, self.batch_hessian = self.matrix(0), self.matrix(1)
        self.scores = self.matrix(2)

    cdef int make_room(self) except -1:
        cdef int area = self.stride * self.stride
        self.derived = scratch(2 * area + 3 * self.stride)
        self.inverse, self.capped = self.derived.data, self.derived.data + area
        self.reach = self.capped + area
        self.origin, self.work = self.reach + self.stride, self.reach + 2 * self.stride

    cdef int refresh(self) except -1:
        cdef int j, k
        cdef double root, total
        self.rank = invert(
            self.hessian, self.centre, self.first, self.size, self.stride, self.inverse, self.capped
        )
        # Gershgorin's bound, taken after scaling the diagonal to ones.
        for j in range(self.size):
            self.origin[j] = -self.centre[j] if j else 1
            root = sqrt(self.capped[j * self.stride + j])
            self.work[j] = 1 / root if root else 0
        for j in range(self.size):
            total = 0
            for k in range(self.size):
                total += fabs(self.capped[j * self.stride + k]) * self.work[k]
            self.reach[j] = total / self.work[j] if self.work[j] else 0

    def add(self, const double[:, :] X, const double[:] y, const double[:] weight):
        cdef Scratch memory = scratch((BLOCK + 1) * self.stride)
        cdef double* a = memory.data
        cdef double* raw
        cdef OuterSum hessian = outer_sum(self.batch_hessian, self.size, self.stride)
        cdef OuterSum scores = None
        cdef NewtonCounts* counts = self.counts
        cdef double target, row_weight, predictor, least_known
        cdef double* row
        cdef double dots[2]
        cdef Py_ssize_t i
        if self.plug_in:
            scores = outer_sum(self.scores, self.size, self.stride)
        if self.derived is None:
            self.make_room()
            self.refresh()
        least_known = self.least_known(TO_FOLD)
        for i in range(X.shape[0]):
            if i % BLOCK == 0:
                stage(a + self.stride, X, i, True, self.stride)
            look_ahead(X, i)
            raw = a + (1 + i % BLOCK) * self.stride
            target = <double>(y[i] > 0) if self.loss.kind == LOGISTIC else y[i]
            row_weight = 1 if weight is None else weight[i]
            self.count(raw, target, row_weight)
            counts.boost *= self.growth
            row_weight *= counts.boost
            loops.centre(
                a, self.nonzero, raw, self.centre, self.estimate, self.reach, dots, self.stride
            )
            predictor = dots[0]
            if self.is_known(a, dots[1], least_known / (row_weight * self.excess(predictor))):
                self.add_to_batch(a, predictor, target, row_weight, hessian, scores)
                if counts.batch_rows < counts.batch_limit:
                    continue
            else:
                row = self.keep_row()
                row[0], row[1] = target, row_weight
                copy(row + 2, raw + 1, self.size - 1)
                if self.kept_count < self.kept_limit:
                    continue
            hessian.flush()
            if scores is not None:
                scores.flush()
            close_batch(self, False)
            least_known = self.least_known(TO_FOLD)
        hessian.flush()
        if scores is not None:
            scores.flush()

    cdef inline void count(self, const double* raw, double target, double weight) noexcept:
        cdef int j
        self.counts.n += 1
        self.counts.weights += weight
        if self.loss.kind == LINEAR:
            return
        if self.counts.n == 1:
            copy(self.low, raw, self.size)
            copy(self.high, raw, self.size)
        if not loops.watch(
            self.events, raw, target > 0, self.low, self.high, self.varied, self.stride
        ):
            return
        for j in range(self.size):
            if not self.varied[j] and raw[j] != self.low[j] and raw[j] != self.high[j]:
                self.varied[j] = self.low[j] != self.high[j]
                self.low[j], self.high[j] = min(self.low[j], raw[j]), max(self.high[j], raw[j])

    cdef double least_known(self, double curvature) noexcept:
        """The largest weight * a' H^-1 a of a row whose prediction is well known."""
        if not self.counts.mass > 0:
            return -1
        cdef double per_row = self.hessian[0] / self.counts.mass
        if self.loss.kind == QUANTILE:
            per_row *= 0.25 / (self.loss.quantile * (1 - self.loss.quantile))
        elif self.loss.kind != LINEAR:
            per_row = max(per_row, curvature)
        return 1 / (WELL_KNOWN * per_row)

    cdef inline double excess(self, double predictor) noexcept:
        """How many average rows this one weighs: a Poisson row's pull grows with its rate."""
        if self.loss.kind != POISSON:
            return 1
        return max(1.0, exp(predictor) / max(TO_FOLD, self.hessian[0] / self.counts.mass))

    cdef inline bint is_known(self, const double* a, double bound, double limit) noexcept:
        # `bound` is the leverage under `reach`, which settles nearly every row in O(d).
        return limit > 0 and (bound <= limit or self.leverage(self.capped, a) <= limit)

    cdef inline double leverage(self, const double* inverse, const double* a) noexcept:
        return quadratic(inverse, a, self.work, self.size, self.stride)

    cdef inline void add_to_batch(
        self, const double* a, double predictor, double target, double weight,
        OuterSum hessian, OuterSum scores,
    ) noexcept:
        cdef double bandwidth = 0
        target -= self.counts.y_shift
        if self.loss.kind == QUANTILE:
            bandwidth = self.bandwidth_at(self.leverage(self.inverse, a) * self.hessian[0])
            self.watch_ties(predictor, target, bandwidth)
        cdef Derivatives at = differentiate(self.loss, predictor, target, bandwidth)
        if self.loss.kind == QUANTILE:  # only the curvature needs the kernel, which biases a slope
            at.slope = differentiate(self.loss, predictor, target, bandwidth / 4).slope
        at = Derivatives(weight * at.slope, weight * at.curvature)
        hessian.add_both(a, at, self.batch_gradient)
        if scores is not None:
            scores.add(a, at.slope * at.slope)
        self.counts.batch_rows += 1
        self.counts.batch_mass += weight

    cdef inline double bandwidth_at(self, double rarity) noexcept:
        """Where rows are scarce the kernel is as wide as their number calls for.

        `rarity` averages the number of coefficients.
        """
        return self.counts.bandwidth * cbrt(max(1.0, rarity / (2 * (self.size - self.first))))

    cdef inline void watch_ties(self, double predictor, double target, double bandwidth) noexcept:
        if fabs(predictor - target) <= 4 * bandwidth:
            self.counts.tie_rate += ((target == self.counts.last_near) - self.counts.tie_rate) / 32
            self.counts.last_near = target

    cdef inline double mean_weight(self) noexcept:
        return self.counts.weights / self.counts.n

    cdef inline double gap(self, int j) noexcept:
        """The distance between column j's values if it has two (like a category), else 0."""
        return 0 if self.varied[j] else self.high[j] - self.low[j]

    def read(self):
        """Close the open batch on a copy, and diagnose that."""
        cdef Newton closed = Newton(self.settings, self.size - 1)
        closed.load(self.dump(), self.size)
        closed.make_room()
        close_batch(closed, True)
        return diagnose(closed)
