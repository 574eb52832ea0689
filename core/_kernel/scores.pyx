"""Adding scores to V, and keeping count of how many batches stand behind each coefficient.

Where a batch ends is decided by predictions, not by coefficients, so that it does not depend on the
columns' origins or on a category's reference level.
"""

cimport cython
from libc.math cimport pow, sqrt

from core._kernel.algebra cimport (
    OuterSum, Scratch, add_scaled, copy, dot, multiply, outer_sum, row_dot, scratch, take
)
from core._kernel.losses.loss cimport Loss
from core._kernel.rows cimport Rows
from core._kernel.summary cimport Bread, Counts, Summary

# A batch should carry no more than this share of what is known about any prediction, which leaves
# enough of them to estimate its variance.
LARGEST_SHARE = 1 / 20.0
# The open batch takes in its kept neighbours up to this share, so that a burst stays in one piece.
cdef double LARGEST_BURST = 3 * LARGEST_SHARE
# A row with a hat value this near 1 has no residual to speak of.
cdef double LEAST_LEFT_OVER = 0.01
cdef int POWER_STEPS = 3
# A category's rows often meet a limit exactly, and rounding must not decide which way that goes.
cdef double TIE = 1e-7


cdef struct Batch:
    double* score
    double* share    # by coefficient, of what all the scored rows know about it
    double* members  # the kept rows in it, by number
    int count
    double hats      # the sum of their hat values, which is the most that they hold of anything


cdef double full_batch(double n) noexcept:
    """The length at row n of batches that start at (m/2)^2.5."""
    return 1.25 * pow(n, 0.6)


cdef double score_batch(Fit fit, const double* scoring) except? -1:
    """Score the open batch, and the kept rows for which `scoring` is set, once rows are folded.

    Returns the largest share that they brought to any prediction.
    """
    cdef Scoring close = Scoring.__new__(Scoring)
    close.prepare(fit, scoring)
    close.add_open_batch()
    close.add_kept_rows()
    close.book(&close.open)
    close.book(&close.scattered)
    close.scores.flush()
    close.merge()
    fit.loss.influence.drop_stale(close.by_information)
    return close.largest_share()


@cython.final
cdef class Scoring:
    """The batches of one close: the open batch, and small ones of kept rows from elsewhere."""

    cdef Summary model
    cdef Fit fit
    cdef Rows rows
    cdef const double* scoring
    cdef Scratch memory
    cdef OuterSum scores
    cdef Bread bread
    cdef Bread by_information  # the same, unless the loss judges rows by another matrix
    cdef int size, stride
    cdef double* inverse  # of the scored rows' Hessian
    cdef double* precision
    cdef double* part     # one row's share
    cdef double* pull     # the inverse times that row
    cdef double leverage  # and that times the row
    # By coefficient, over this close's batches. The model has the last two over all batches.
    cdef double* total
    cdef double* concentration
    cdef double* unseen
    cdef Batch open, scattered

    cdef int prepare(self, Fit fit, const double* scoring) except -1:
        cdef int j, stride = fit.stride
        self.model, self.fit, self.rows, self.scoring = fit.model, fit, fit.rows, scoring
        self.size, self.stride = fit.size, stride
        self.scores = outer_sum(self.model.scores, self.size, stride)
        self.memory = scratch(10 * stride + 2 * fit.rows.count)
        cdef double* memory = self.memory.data
        self.precision, self.part = take(&memory, stride), take(&memory, stride)
        self.total, self.concentration = take(&memory, stride), take(&memory, stride)
        self.unseen, self.pull = take(&memory, stride), take(&memory, stride)
        self.open.score, self.open.share = take(&memory, stride), take(&memory, stride)
        self.scattered.score, self.scattered.share = take(&memory, stride), take(&memory, stride)
        self.open.members, self.scattered.members = memory, memory + fit.rows.count
        self.invert_scored()
        self.bread = self.by_information = self.model.bread(self.inverse)
        if fit.loss.inverse != self.model.inverse:
            self.by_information = self.model.bread(fit.loss.inverse)
        for j in range(self.size):
            self.precision[j] = 1 / self.bread.variances[j] if self.bread.variances[j] > 0 else 0

    cdef int invert_scored(self) except -1:
        """H leaves out rows that are scored but still kept. Two of the fit's matrices are spare."""
        cdef Summary model = self.model
        cdef Rows rows = self.rows
        cdef OuterSum hessian = None
        cdef int i, kept = 0
        for i in range(rows.count):
            if not rows.folding[i] and model.kept_row(kept).scored:
                if hessian is None:
                    copy(self.fit.hessian, model.hessian, self.stride * self.stride)
                    hessian = outer_sum(self.fit.hessian, self.size, self.stride)
                hessian.add(rows.row(i), rows.curvatures[i])
            kept += not rows.folding[i]
        self.inverse = model.inverse if hessian is None else self.fit.prior
        if hessian is not None:
            hessian.flush()
            model.invert(self.fit.hessian, self.inverse, NULL)

    cdef void add_open_batch(self) noexcept:
        cdef Summary model = self.model
        cdef int j
        if not model.plug_in:
            multiply(self.open.score, model.batch_hessian, self.fit.moved, self.size, self.stride)
            add_scaled(self.open.score, model.batch_gradient, 1, self.size)  # u = g - Hb s
        if model.counts.batch_rows:
            model.forms(self.open.share, model.batch_hessian, self.bread.rows, self.size)
        for j in range(self.size):
            self.open.share[j] *= self.precision[j]

    cdef int add_kept_rows(self) except -1:
        cdef Summary model = self.model
        cdef Counts* counts = model.counts
        cdef Loss loss = self.fit.loss
        cdef Rows rows = self.rows
        cdef double arrived = counts.n - counts.batch_start - counts.batch_rows, scored = 0
        cdef bint is_neighbour, is_full
        cdef int i
        for i in range(rows.count):
            scored += self.scoring[i]
        if not scored:
            return 0
        # Batches guard against dependence between neighbours, and rows picked out here and there
        # have none. Summing those would only add up whatever misfit they share.
        cdef bint singly = model.plug_in or 4 * counts.batch_rows > scored
        # Coarser batches than the other rows' would cost degrees of freedom for good.
        cdef double full_share = min(LARGEST_SHARE, full_batch(counts.n) / model.remembered())
        cdef double slope
        for i in range(rows.count):
            if not self.scoring[i]:
                continue
            slope = self.weigh(i)
            loss.influence.add_slopes(&slope, 1)
            if self.by_information is not self.bread:
                self.by_information.multiply(rows.row(i))
            loss.influence.add_row(self.by_information, loss.information(rows, i))
            is_neighbour = i >= rows.count - arrived and counts.batch_rows and not model.plug_in
            if is_neighbour and not self.holds(&self.open, LARGEST_BURST, model.batch_hessian):
                self.join(&self.open, i, slope)
                continue
            if self.scattered.count and (singly or self.holds(&self.scattered, full_share)):
                self.book(&self.scattered)
            self.join(&self.scattered, i, slope)

    cdef double weigh(self, int i) noexcept:
        """Put a kept row's shares in `part`, and return its slope as if the fit had not seen it."""
        cdef double* row = self.rows.row(i)
        cdef double curvature = self.rows.curvatures[i], influence
        multiply(self.pull, self.inverse, row, self.size, self.stride)
        self.leverage = row_dot(self.pull, row, self.stride)
        cdef double left_over = 1 - curvature * self.leverage
        if not self.rows.folding[i]:  # it was fitted beside rows that `inverse` leaves out
            left_over = 1 - curvature * self.model.form(self.fit.inverse, row)
        cdef bint is_seen = left_over > LEAST_LEFT_OVER
        cdef int j
        self.bread.multiply(row, self.pull)
        for j in range(self.size):
            influence = self.bread.product[j]
            self.part[j] = curvature * influence * influence * self.precision[j]
            self.unseen[j] += (0 if is_seen else self.part[j]) - self.part[j] * self.part[j]
        return self.fit.loss.unfitted_slope(self.rows, i, left_over) if is_seen else 0

    cdef bint holds(self, Batch* batch, double share, const double* hessian=NULL) noexcept:
        """Whether it has this share of what is known about the weighed row's prediction."""
        cdef double held = self.model.form(hessian, self.pull) if hessian else 0, overlap
        share *= 1 - TIE
        if not held > (share - batch.hats) * self.leverage:
            return False
        cdef int k, member
        for k in range(batch.count):
            member = <int>batch.members[k]
            overlap = row_dot(self.pull, self.rows.row(member), self.stride)
            held += self.rows.curvatures[member] * overlap * overlap
        return held > share * self.leverage

    cdef inline void join(self, Batch* batch, int i, double slope) noexcept:
        add_scaled(batch.score, self.rows.row(i), slope, self.size)
        add_scaled(batch.share, self.part, 1, self.size)
        batch.members[batch.count] = i
        batch.count += 1
        batch.hats += self.rows.curvatures[i] * self.leverage

    cdef void book(self, Batch* batch) noexcept:
        """A batch with share p pulls the fit towards itself, and so hides p of its own variance."""
        cdef int j
        self.scores.add(batch.score, 1)
        self.fit.loss.influence.add_batch(batch.score[0])
        batch.count, batch.hats = 0, 0
        for j in range(self.size):
            self.total[j] += batch.share[j]
            self.concentration[j] += batch.share[j] * batch.share[j]
            self.unseen[j] += batch.share[j] * batch.share[j]
            batch.score[j] = batch.share[j] = 0

    cdef void merge(self) noexcept:
        cdef Summary model = self.model
        cdef double earlier, typical = 1
        cdef int j
        for j in range(self.size):
            earlier = max(0.0, 1 - self.total[j])
            model.concentration[j] = model.concentration[j] * earlier**2 + self.concentration[j]
            model.unseen[j] = model.unseen[j] * earlier + self.unseen[j]
            if self.precision[j] > 0:
                typical = min(typical, model.concentration[j])
        for j in range(self.size):
            if self.precision[j] == 0:  # once identified, it leans on these batches too
                model.concentration[j], model.unseen[j] = typical, 0

    cdef double largest_share(self) noexcept:
        """By the power method from the centre's prediction, less what chance adds among so many
        columns (Marchenko and Pastur's edge)."""
        cdef double* direction = self.pull
        cdef double* held = self.part
        cdef double known, central = 0, share = 0, count = self.model.counts.batch_rows
        cdef int i, step
        for i in range(self.rows.count):
            count += self.scoring[i]
        copy(held, self.model.hessian, self.stride)
        for step in range(1 + POWER_STEPS):
            multiply(direction, self.inverse, held, self.size, self.stride)
            known = dot(direction, held, self.size)
            if not known > 0:
                break
            self.weigh_by_new_rows(held, direction)
            share = dot(direction, held, self.size) / known
            central = central if step else share
        cdef double edge = (1 + sqrt(max(0, self.model.rank - 1) / max(1.0, count))) ** 2
        return max(central, share - central * (edge - 1)) * (1 - TIE)

    cdef void weigh_by_new_rows(self, double* out, const double* direction) noexcept:
        """Multiply by the Hessian of the rows scored in this close."""
        cdef double* row
        cdef double factor
        cdef int i
        multiply(out, self.model.batch_hessian, direction, self.size, self.stride)
        for i in range(self.rows.count):
            if self.scoring[i]:
                row = self.rows.row(i)
                factor = self.rows.curvatures[i] * row_dot(row, direction, self.stride)
                add_scaled(out, row, factor, self.size)
