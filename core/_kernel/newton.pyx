"""The `newton` method: the way of a row into it. docs/methods.md has the derivation.

Past rows are held as a quadratic in the coefficients. A row whose prediction is already well known
joins the open batch, expanded about the current estimate. Any other row (each of the first few
hundred, a new category, an outlier) is kept whole and fitted exactly until its prediction is.
"""

import numpy as np

cimport cython
from libc.math cimport floor, sqrt

from core._kernel.algebra cimport (
    BLOCK, OuterSum, Scratch, bound_by_diagonal, clip, copy, loops, outer_sum, scratch
)
from core._kernel.arrays cimport Features, Values, features_of, numbers_of, value, values_of
from core._kernel.batches cimport close_batch
from core._kernel.buckets cimport BUCKETS_LAYOUT, Buckets, claim_buckets
from core._kernel.dependence cimport allow_for_bursts
from core._kernel.diagnosis cimport Diagnosis
from core._kernel.features cimport stage
from core._kernel.format1 cimport load_format_1
from core._kernel.influence cimport INFLUENCE_LAYOUT, Influence, claim_influence
from core._kernel.losses.loss cimport Loss
from core._kernel.recoding cimport Recoding
from core._kernel.rows cimport Rows, make_rows
from core._kernel.state cimport Layout, check_count, joined, packed_length
from core._kernel.summary cimport Bread, Counts, KeptRow, Summary

# Influence is tallied for each row at first, and later for this many of the rows remembered.
cdef double SAMPLES = 512
cdef double LARGEST_BOOST = 2.0**40  # After more forgetting than this, a batch is closed early.


@cython.final
cdef class Newton(Summary):
    cdef object settings
    cdef Loss loss
    cdef Buckets buckets  # None unless rows are clustered
    # Made for the first rows that this object is given.
    cdef Rows rows
    cdef Scratch work
    cdef double* raw       # the block as the user gave it
    cdef double* sheared
    cdef double targets[BLOCK]
    cdef double* diagonal  # at least `loss.capped`: it settles nearly every row's doubt in O(d)
    cdef OuterSum hessian_sum, score_sum
    cdef Bread arrival_bread
    cdef bint forgets_by_row

    def __init__(self, settings, Loss loss, int features):
        self.settings, self.loss, self.forgets_by_row = settings, loss, bool(settings.half_life_rows)
        cdef Layout more = joined(INFLUENCE_LAYOUT, loss.layout())
        cdef bint is_clustered = settings.covariance == "cluster"
        self.lay_out(settings, features + 1, joined(more, BUCKETS_LAYOUT) if is_clustered else more)
        self.counts.admission = -1
        loss.attach(self, claim_influence(self))
        self.buckets = claim_buckets(self) if is_clustered else None

    def add(self, features, targets, weights, exposures=None, buckets=None, fadings=None):
        """A row's fading multiplies its weight as forgetting does."""
        cdef Features X = features_of(features)
        cdef Values y = values_of(targets, X.rows), weight = values_of(weights, X.rows)
        cdef Values exposure = values_of(exposures, X.rows), bucket = values_of(buckets, X.rows)
        cdef Values fading = values_of(fadings, X.rows)
        cdef Counts* counts = self.counts
        cdef Py_ssize_t start = 0
        cdef int i
        if self.rows is None:
            self.make_room()
        cdef Rows rows = self.rows
        while start < X.rows:
            rows.count = self.block_length(X.rows - start)
            stage(self.raw, X, start, rows.count, True, self.stride)
            for i in range(rows.count):
                rows.targets[i] = value(y, start + i, 0)
                rows.weights[i] = value(weight, start + i, 1)
                rows.exposures[i] = value(exposure, start + i, 1)
                rows.buckets[i] = value(bucket, start + i, 0)
            self.count(rows, fading, start)
            start += rows.count
            self.expand(rows)
            self.keep_doubtful(rows)
            self.add_to_batch(rows)
            is_full = counts.batch_rows >= counts.batch_limit > 0
            if is_full or self.kept_count >= self.loss.kept_limit:
                close_batch(self, self.loss, self.buckets, False)
                self.prepare()

    def forget(self, double factor, double growth):
        """Multiply the weights of all rows so far. Lately a row has outweighed the last by `growth`."""
        self.counts.boost, self.growth = self.counts.boost / factor, growth
        if self.counts.boost > LARGEST_BOOST and self.counts.n:
            if self.rows is None:
                self.make_room()
            close_batch(self, self.loss, self.buckets, False)
            self.prepare()

    def compact(self):
        """Free what only `add` needs, and give the bytes that the kept rows take."""
        self.rows = self.work = self.hessian_sum = self.score_sum = None
        if self.kept_room > 4 * self.kept_count + 8:
            self.kept_room = 0
            self.reserve(self.kept_count + 1)
        return self.kept_room * self.kept_width() * sizeof(double)

    cdef int make_room(self) except -1:
        self.rows, self.work = make_rows(BLOCK, self.size), scratch((2 * BLOCK + 1) * self.stride)
        self.raw, self.sheared = self.work.data, self.work.data + BLOCK * self.stride
        self.diagonal = self.sheared + BLOCK * self.stride
        self.hessian_sum = outer_sum(self.batch_hessian, self.size, self.stride)
        if self.plug_in:
            self.score_sum = outer_sum(self.scores, self.size, self.stride)
        self.refresh()
        self.loss.refresh()
        self.prepare()

    cdef int prepare(self) except -1:
        bound_by_diagonal(self.diagonal, self.loss.capped, self.size, self.stride)
        self.arrival_bread = self.bread(self.loss.inverse)

    cdef inline int block_length(self, Py_ssize_t waiting) noexcept:
        """Short enough that the batch can close only at its end."""
        cdef double room = self.loss.kept_limit - self.kept_count
        if self.counts.batch_limit:
            room = min(room, self.counts.batch_limit - self.counts.batch_rows)
        return min(<Py_ssize_t>clip(room, 1, BLOCK), waiting)

    cdef inline void count(self, Rows rows, Values fading, Py_ssize_t start) noexcept:
        """Under forgetting a row counts for the root of its weight's boost. Counts then settle at
        the number of rows that are remembered."""
        cdef double units[BLOCK]
        cdef double weights = self.counts.weights
        cdef int i
        for i in range(rows.count):
            weights += rows.weights[i]
            units[i] = 1
        for i in range(rows.count if self.growth != 1 else 0):
            self.counts.boost *= self.growth if self.forgets_by_row else 1
            units[i] = self.counts.boost * value(fading, start + i, 1)
            rows.weights[i] *= units[i]
            units[i] = sqrt(units[i])
        loops.count_nonzero(self.nonzero, self.raw, units, rows.count, self.stride)
        self.loss.observe(rows, self.raw, units)
        self.counts.n += rows.count
        self.counts.weights = weights

    cdef inline void expand(self, Rows rows) noexcept:
        cdef double* source = self.sheared if self.counts.sheared else self.raw
        cdef int i
        if self.counts.sheared:
            copy(source, self.raw, rows.count * self.stride)
            for i in range(rows.count):
                self.apply_shear(source + i * self.stride)
        loops.centre(
            rows.values, rows.predictors, rows.leverages, source, self.centre, self.estimate,
            self.diagonal, rows.count, self.stride,
        )
        for i in range(rows.count):
            self.targets[i] = rows.targets[i]
            rows.targets[i] -= rows.exposures[i] * self.counts.y_shift
        self.loss.expand(rows)
        self.loss.arrive(rows)

    cdef inline int keep_doubtful(self, Rows rows) except -1:
        cdef KeptRow* kept
        cdef int i
        self.loss.assess(rows)
        for i in range(rows.count):
            rows.folding[i] = rows.doubts[i] * rows.leverages[i] <= 1
        if self.counts.batch_limit:
            self.look_closer(rows)
        for i in range(rows.count):
            if not rows.folding[i]:
                kept = self.keep_row()
                kept.target, kept.weight = self.targets[i], rows.weights[i]
                kept.exposure, kept.bucket = rows.exposures[i], rows.buckets[i]
                copy(kept.features, self.raw + i * self.stride + 1, self.size - 1)
                rows.slopes[i] = rows.curvatures[i] = 0

    cdef inline void look_closer(self, Rows rows) noexcept:
        """Find the exact leverages of the rows that the diagonal left in doubt, a run at a time."""
        cdef int i, start = 0, end
        while start < rows.count:
            end = start
            while end < rows.count and not rows.folding[end]:
                end += 1
            if end > start:
                self.forms(rows.leverages + start, self.loss.capped, rows.row(start), end - start)
            for i in range(start, end):
                rows.folding[i] = (
                    rows.doubts[i] * rows.leverages[i] <= 1
                    or self.loss.priority(rows, i) <= self.counts.admission
                )
            start = end + 1

    cdef inline void add_to_batch(self, Rows rows) noexcept:
        cdef double squares[BLOCK]
        cdef double folded = 0, mass = self.counts.batch_mass
        cdef int i
        for i in range(rows.count):
            folded += rows.folding[i]
            mass += rows.folding[i] * rows.weights[i]
        self.sample_influence(rows)
        if not folded:
            return
        self.counts.batch_rows += folded
        self.counts.batch_mass = mass
        self.hessian_sum.add_rows(rows.values, rows.curvatures, rows.count)
        loops.mix(self.batch_gradient, rows.values, rows.slopes, 1, rows.count, self.stride)
        self.loss.influence.add_slopes(rows.slopes, rows.count)
        self.loss.absorb(rows)
        if self.buckets is not None:
            self.buckets.absorb(rows)
        if self.plug_in:
            for i in range(rows.count):
                squares[i] = rows.slopes[i] * rows.slopes[i]
            self.score_sum.add_rows(rows.values, squares, rows.count)

    cdef inline void sample_influence(self, Rows rows) noexcept:
        cdef Influence influence = self.loss.influence
        cdef double first = self.counts.n - rows.count, gap
        cdef int i
        while first <= influence.moments.next_sample < self.counts.n:
            i = <int>(influence.moments.next_sample - first)
            gap = 1 + floor(min(first + i, 2 / (self.growth - 1)) / SAMPLES)
            if rows.folding[i]:
                self.arrival_bread.multiply(rows.row(i))
                influence.add_row(self.arrival_bread, gap * self.loss.information(rows, i))
            influence.moments.next_sample += gap

    def read(self):
        """Close the open batch on a copy, and diagnose that."""
        cdef Newton closed = self.blank(self.size)
        closed.copy_from(self)
        close_batch(closed, closed.loss, closed.buckets, True)
        cdef Diagnosis found = Diagnosis(closed)
        found.find_means(closed.loss.row_sums())
        if closed.buckets is not None:
            closed.buckets.compare(found)
        closed.loss.diagnose(found)
        allow_for_bursts(found, closed.loss.influence)
        closed.release()
        return found.reading()

    cdef Newton blank(self, int size):
        cdef Newton other = Newton(self.settings, type(self.loss)(self.settings), size - 1)
        other.growth = self.growth
        return other

    def recoded(self, matrix, indicators, int size):
        """A copy to be read, with the first `size` of the columns that `Recoding` gives."""
        cdef Newton whole = self.blank(self.size), narrow = self.blank(size)
        cdef int i
        whole.copy_from(self)
        cdef Recoding recoding = Recoding(whole, matrix, indicators)
        recoding.move_model()
        whole.loss.recode(recoding)
        whole.release()
        numbers = np.empty(packed_length(self.layout, size))
        whole.transfer(numbers_of(numbers), self.layout, size, True)
        narrow.transfer(numbers_of(numbers), self.layout, size, False)
        for i in range(self.kept_count):
            copy(<double*>narrow.keep_row(), <double*>whole.kept_row(i), narrow.kept_width())
        return narrow

    def rows_by_column(self):
        """How many rows are not zero in each column, from the constant on, after forgetting."""
        cdef double unit = sqrt(self.counts.boost)
        return [count / unit for count in self.nonzero[: self.size]]

    cpdef release(self):
        """Call this after its last use, to break the reference cycle with its loss."""
        self.loss = self.buckets = None

    cdef inline Layout stored_layout(self, bint sheared) noexcept:
        cdef Layout layout = self.layout
        return Layout(layout.scalars, layout.vectors, layout.matrices - (not sheared))

    def dump(self):
        """The layout's numbers, and then the kept rows."""
        cdef Layout layout = self.stored_layout(self.counts.sheared != 0)
        cdef int kept = self.kept_count * self.kept_width()
        numbers = np.empty(packed_length(layout, self.size) + kept)
        cdef double* end = self.transfer(numbers_of(numbers), layout, self.size, True)
        if kept:
            copy(end, self.kept, kept)
        return numbers

    def load(self, array, int size, int version):
        cdef double* numbers = numbers_of(array)
        cdef Py_ssize_t length = array.nbytes // sizeof(double)
        if size > self.size or length <= self.layout.scalars * (version > 1):
            raise ValueError("its length does not match its settings")
        check_count(numbers[0])
        if version == 1:
            load_format_1(self, self.loss, numbers, length)
        else:
            self.restore(numbers, length, size)

    cdef int restore(self, double* numbers, Py_ssize_t length, int size) except -1:
        cdef Layout layout = self.stored_layout((<Counts*>numbers).sheared != 0)
        cdef int i, width = self.kept_width() - (self.size - size)
        cdef Py_ssize_t rest = length - packed_length(layout, size)
        if rest < 0 or rest % width or rest >= self.loss.kept_limit * width:
            raise ValueError("its length does not match its settings")
        cdef double* packed = self.transfer(numbers, layout, size, False)
        self.reserve(rest // width)
        for i in range(rest // width):
            copy(<double*>self.keep_row(), packed + i * width, width)
