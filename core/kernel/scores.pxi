# Adding scores to V, and keeping count of how many batches stand behind each coefficient.

# A batch should carry no more than this share of what is known about any coefficient, which leaves
# enough of them to estimate its variance.
cdef double LARGEST_SHARE = 1 / 20.0
# The open batch takes in its kept neighbours up to this share, so that a burst stays in one piece.
cdef double LARGEST_BURST = 3 * LARGEST_SHARE


cdef struct Batch:
    double* score
    double* share  # by coefficient, of what all the scored rows know about it


@cython.final
cdef class Scoring:
    """The batches of one close: the open batch, and small ones of kept rows from elsewhere."""

    cdef Newton model
    cdef Fit fit
    cdef Scratch memory
    cdef OuterSum scores
    cdef int size, stride
    cdef double* inverse  # of the scored rows' Hessian
    cdef double* bread
    cdef double* precision
    cdef double* part     # one row's share
    # By coefficient, over this close's batches. Newton has the last two over all batches.
    cdef double* total
    cdef double* concentration
    cdef double* unseen
    cdef Batch open, strays

    def __init__(self, Newton model, Fit fit):
        cdef int j, stride = model.stride
        self.model, self.fit, self.size, self.stride = model, fit, model.size, stride
        self.scores = outer_sum(model.scores, model.size, stride)
        self.memory = scratch((stride + 9) * stride)
        cdef double* at = self.memory.data
        self.precision, self.part, self.total = at, at + stride, at + 2 * stride
        self.concentration, self.unseen = at + 3 * stride, at + 4 * stride
        self.open = Batch(at + 5 * stride, at + 6 * stride)
        self.strays = Batch(at + 7 * stride, at + 8 * stride)
        self.bread = at + 9 * stride
        self.invert_scored()
        fill_bread(model, self.inverse, self.bread, self.precision)
        for j in range(self.size):
            self.precision[j] = 1 / self.precision[j] if self.precision[j] > 0 else 0

    cdef int invert_scored(self) except -1:
        """H leaves out the rows that are scored but still kept. The fit's matrices are spare now."""
        cdef Newton model = self.model
        cdef Fit fit = self.fit
        cdef OuterSum hessian = None
        cdef int i, kept = 0
        for i in range(fit.count):
            if not fit.folding[i] and model.kept_row(kept)[1] < 0:
                if hessian is None:
                    copy(fit.hessian, model.hessian, self.stride * self.stride)
                    hessian = outer_sum(fit.hessian, self.size, self.stride)
                hessian.add(fit.row(i), fit.at(i, 0).curvature)
            kept += not fit.folding[i]
        self.inverse = model.inverse if hessian is None else fit.inverse
        if hessian is not None:
            hessian.flush()
            invert(fit.hessian, model.centre, model.first, self.size, self.stride, fit.inverse, NULL)

    cdef double add_batch(self, const double* moved) except? -1:
        """Return the largest share that this close brought to any coefficient."""
        cdef Newton model = self.model
        cdef int j
        if not model.plug_in:
            multiply(self.open.score, model.batch_hessian, moved, self.size, self.stride)
            add_scaled(self.open.score, model.batch_gradient, 1, self.size)  # u = g - Hb s
        for j in range(self.size):
            self.open.share[j] = model.leverage(model.batch_hessian, self.bread + j * self.stride)
            self.open.share[j] *= self.precision[j]
        self.add_kept_rows()
        self.book(self.open)
        self.book(self.strays)
        self.scores.flush()
        return self.merge()

    cdef void add_kept_rows(self) noexcept:
        cdef Newton model = self.model
        cdef NewtonCounts* counts = model.counts
        cdef Fit fit = self.fit
        cdef double arrived = counts.n - counts.batch_start - counts.batch_rows, scored = 0
        cdef bint is_neighbour, is_full
        cdef int i
        for i in range(fit.count):
            scored += fit.scoring[i]
        # Batches guard against dependence between neighbours, and rows picked out here and there
        # have none. Summing those would only add up whatever misfit they share.
        cdef bint singly = model.plug_in or 4 * counts.batch_rows > scored
        # Coarser batches than the other rows' would cost degrees of freedom however long the stream.
        cdef double remembered = min(counts.n, 2 / (model.growth - 1))
        cdef double full_share = min(LARGEST_SHARE, full_batch(counts.n) / remembered)
        cdef double slope
        for i in range(fit.count):
            if not fit.scoring[i]:
                continue
            slope = self.weigh(i)
            is_neighbour = i >= fit.count - arrived and counts.batch_rows and not model.plug_in
            if is_neighbour and self.share_with(self.open) <= LARGEST_BURST:
                self.join(self.open, i, slope)
                continue
            is_full = singly or self.share_with(self.strays) >= full_share
            self.join(self.strays, i, slope)
            if is_full:
                self.book(self.strays)

    cdef double weigh(self, int i) noexcept:
        """Put a kept row's shares in `part`, and return its slope as if the fit had not seen it."""
        cdef Derivatives at = self.fit.at(i, 0)
        cdef double* row = self.fit.row(i)
        cdef double left_over = 1 - at.curvature * self.model.leverage(self.inverse, row)
        cdef double* influence = self.model.work
        cdef int j
        if not self.fit.folding[i]:  # it was fitted beside rows that `inverse` leaves out
            left_over = 1 - self.fit.stakes[i]
        influence[0] = dot(self.bread, row, self.size)
        for j in range(self.size):
            self.part[j] = at.curvature * influence[j] * influence[j] * self.precision[j]
            self.unseen[j] += (0 if left_over > 0.01 else self.part[j]) - self.part[j] * self.part[j]
        return at.slope / left_over if left_over > 0.01 else 0

    cdef double share_with(self, Batch batch) noexcept:
        cdef double largest = 0
        cdef int j
        for j in range(self.size):
            largest = max(largest, batch.share[j] + self.part[j])
        return largest

    cdef inline void join(self, Batch batch, int i, double slope) noexcept:
        add_scaled(batch.score, self.fit.row(i), slope, self.size)
        add_scaled(batch.share, self.part, 1, self.size)

    cdef void book(self, Batch batch) noexcept:
        """A batch with share p pulls the fit towards itself, and so hides p of its own variance."""
        cdef int j
        self.scores.add(batch.score, 1)
        for j in range(self.size):
            self.total[j] += batch.share[j]
            self.concentration[j] += batch.share[j] * batch.share[j]
            self.unseen[j] += batch.share[j] * batch.share[j]
            batch.score[j] = batch.share[j] = 0

    cdef double merge(self) noexcept:
        cdef Newton model = self.model
        cdef double earlier, typical = 1, largest = 0
        cdef int j
        for j in range(self.size):
            earlier = max(0.0, 1 - self.total[j])
            model.concentration[j] = model.concentration[j] * earlier * earlier + self.concentration[j]
            model.unseen[j] = model.unseen[j] * earlier + self.unseen[j]
            if self.precision[j] > 0:
                typical = min(typical, model.concentration[j])
            largest = max(largest, self.total[j])
        for j in range(self.size):
            if self.precision[j] == 0:  # once identified, it leans on these batches as the others do
                model.concentration[j], model.unseen[j] = typical, 0
        return largest


cdef void fill_bread(Newton model, const double* inverse, double* bread, double* variance) noexcept:
    """H^-1 with the intercept's row moved to the user's zero, and the diagonal that goes with it."""
    cdef int j
    copy(bread, inverse, model.stride * model.stride)
    for j in range(model.size):
        variance[j] = bread[j * model.stride + j]
    if not model.first:
        variance[0] = quadratic(inverse, model.origin, bread, model.size, model.stride)
