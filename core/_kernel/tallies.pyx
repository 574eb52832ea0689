"""Sums for each cell: each pattern of the columns that have held only 0 and 1.

Where all columns are such, these sums give the exact fit for rows in any order. They are also kept
by stretch of rows and by cluster's bucket, which shows whether the arms were mixed at random, whether
their shares have moved, and how far neighbours are alike. This is the way of a row into them.
"""

import numpy as np

from libc.math cimport copysign, fabs, floor, ldexp, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memmove

from core._kernel.bins import threshold_of

from core._kernel.algebra cimport copy
from core._kernel.arrays cimport Features, Values, features_of, numbers_of, value, values_of
from core._kernel.features cimport feature

cdef object zeros = np.zeros


cdef class Tallies:
    def __init__(self, settings, int width, int known=0, bint is_slice=False):
        """The first `known` columns are not tracked. A slice counts rows even when none is."""
        loss = settings.loss
        self.is_quantile, self.is_slice = loss == "quantile", is_slice
        self.is_shifted, self.is_logistic = loss == "linear", loss == "logistic"
        self.is_clustered, self.quantile = settings.covariance == "cluster", settings.quantile or 0
        self.width, self.histogram = width, Histogram.__new__(Histogram)
        self.head[<int>MASK], self.head[<int>LENGTH] = ldexp(1, width) - ldexp(1, known), BLOCK
        self.column_array = zeros((GROUPS + 1, width + 1))
        self.cluster_array = zeros(3 * (SAMPLED + 1) * self.is_clustered)
        self.columns, self.clusters = numbers_of(self.column_array), numbers_of(self.cluster_array)

    cdef int make_room(self, int cells) except -1:
        cdef int by_cell = GROUPS * IN_GROUP
        sums, stretches = zeros((cells, SUMS)), zeros((cells, GROUPS, IN_GROUP))
        buckets = zeros((cells, GROUPS * self.is_clustered, IN_GROUP))
        self.sums = moved(sums, self.sums, self.count * SUMS)
        self.stretches = moved(stretches, self.stretches, self.count * by_cell)
        self.buckets = moved(buckets, self.buckets, self.count * by_cell * self.is_clustered)
        self.cell_arrays, self.room = (sums, stretches, buckets), cells

    def pin(self, double origin, double threshold, double rate):
        """Use these in place of any from its own rows, so that its sums add to those of others."""
        self.head[<int>ORIGIN], self.head[<int>THRESHOLD] = origin, threshold
        self.head[<int>RATE], self.head[<int>IS_PINNED] = rate, 1

    def forget(self, double factor):
        """Multiply the weights of all rows so far, but for cells that have all but faded away.

        Counts settle at the rows that are remembered, and a group's at its share of the variance.
        """
        cdef double root = sqrt(factor), square = factor * factor
        cdef int i
        if not self.count:
            return
        sums, stretches, buckets = self.cell_arrays
        is_fading = sums[:, <int>E] > 1e-40
        sums[is_fading, <int>ROWS : <int>IN_BLOCK] *= (
            [root] * 2 + [factor] * 2 + [square] * 3 + [square * factor] * 4
        )
        for table in stretches, buckets:
            table[is_fading] *= [square, factor, factor, factor]
        for i in range(self.histogram.count):
            if is_fading[<int>self.histogram.bins[i, 0]]:
                self.histogram.bins[i, 1] *= factor

    def widen(self, int width):
        wider = zeros((GROUPS + 1, width + 1))
        wider[:, : self.width + 1] = self.column_array
        self.head[<int>MASK] += ldexp(1, width) - ldexp(1, self.width)
        self.column_array, self.columns, self.width = wider, numbers_of(wider), width

    def add(self, features, targets, weights, exposures, buckets):
        cdef Features X = features_of(features)
        cdef Values y = values_of(targets, X.rows), weight = values_of(weights, X.rows)
        cdef Values exposure = values_of(exposures, X.rows), bucket = values_of(buckets, X.rows)
        cdef uint64_t ones, others, mask = <int64_t>self.head[<int>MASK]
        cdef int64_t n = <int64_t>self.head[<int>N]
        cdef Py_ssize_t i, j, group = n // <int64_t>self.head[<int>LENGTH]
        cdef Py_ssize_t first = 0  # The columns before this one are not tracked.
        cdef double* totals
        cdef double x
        cdef int cell
        while first < self.width and not mask >> first & 1:
            first += 1
        for i in range(X.rows):
            ones, others, totals = 0, 0, self.columns_in(group)
            for j in range(first):
                totals[j + 1] += feature(X, i, j)
            for j in range(first, self.width):
                x = feature(X, i, j)
                ones |= <uint64_t>(x == 1) << j
                others |= <uint64_t>((x != 0) & (x != 1)) << j
                totals[j + 1] += x
            totals[0] += 1
            if others & mask:
                stop_tracking(self, others)
                mask &= ~others
                if not (mask or self.is_slice):
                    return
            cell = find(self, <int64_t>(ones & mask))
            if cell < 0:
                cell, mask = cell_of(self, ones), <int64_t>self.head[<int>MASK]
            add_row(
                self, cell, group, value(y, i, 0), value(weight, i, 1), value(exposure, i, 1),
                value(bucket, i, 0),
            )
            n += 1
            if n & (BLOCK - 1) == 0:
                end_block(self)
                group = n // <int64_t>self.head[<int>LENGTH]


cdef double* moved(array, const double* old, int count) except? NULL:
    """Copy so many numbers to the start of the array, and return where that is."""
    cdef double* start = numbers_of(array)
    if count:
        copy(start, old, count)
    return start


cdef inline int find(Tallies self, int64_t pattern) noexcept:
    """The cell's number, or -1. It has no branch, as one on a random arm is often mistaken."""
    cdef int cell, found = 0
    for cell in range(self.count):
        found |= (cell + 1) & -<int>(<int64_t>self.sums[cell * SUMS + PATTERN] == pattern)
    return found - 1


cdef int cell_of(Tallies self, uint64_t ones) except -1:
    """Make one if there is none. With too many, the last tracked column is given up."""
    cdef int64_t pattern = ones & <uint64_t>self.head[<int>MASK]
    if find(self, pattern) >= 0:
        return find(self, pattern)
    if self.count >= MOST_CELLS >> self.is_slice:
        stop_tracking(self, <uint64_t>1 << <int>(int(self.head[<int>MASK]).bit_length() - 1))
        return cell_of(self, ones)
    if self.count == self.room:
        self.make_room(min(max(2, 2 * self.count), MOST_CELLS))
    self.sums_of(self.count)[<int>PATTERN] = pattern
    self.count += 1
    if self.is_quantile:
        self.histogram.make_room(self.count)
    return self.count - 1


cdef inline int add_row(
    Tallies self, int cell, Py_ssize_t group, double y, double w, double e, double bucket
) except -1:
    cdef double* head = self.head
    cdef double* sums = self.sums_of(cell)
    cdef double threshold = head[<int>THRESHOLD] - head[<int>ORIGIN] if self.is_quantile else 0
    if self.is_logistic:
        y = (y + fabs(y)) / 2
    cdef double step = y - head[<int>LAST] if head[<int>N] else 0
    head[<int>RISES] += is_positive(step)
    head[<int>FALLS] += is_positive(-step)
    head[<int>LAST] = y
    sums[<int>EVENTS] += y if self.is_logistic else is_positive(fabs(y))
    if self.is_quantile:
        self.histogram.add(cell, w, y + 0.0, y + 0.0)
        y = is_positive(y - head[<int>THRESHOLD]) - head[<int>RATE] if head[<int>RATE] else 0
    elif self.is_shifted:  # Far from zero, the sums of squares would otherwise cancel.
        if head[<int>N] == 0 and e and not head[<int>IS_PINNED]:
            head[<int>ORIGIN] = y / e
        y -= head[<int>ORIGIN] * e
    y, e = w * y, w * e
    sums[<int>ROWS] += 1
    sums[<int>IN_BLOCK] += 1
    sums[<int>E] += e
    sums[<int>Y] += y
    sums[<int>YY] += y * y
    sums[<int>YE] += y * e
    sums[<int>EE] += e * e
    sums[<int>YYY] += y * y * y
    sums[<int>YYE] += y * y * e
    sums[<int>YEE] += y * e * e
    sums[<int>EEE] += e * e * e
    tally(self.stretches_of(cell) + group * IN_GROUP, e, y, e * threshold)
    if self.is_clustered:
        group = <int>bucket & (GROUPS - 1)
        tally(self.buckets + (cell * GROUPS + group) * IN_GROUP, e, y, e * threshold)
        sample(self, bucket - floor(bucket), <uint64_t>sums[<int>PATTERN])
    head[<int>N] += 1
    return 0


cdef inline void sample(Tallies self, double hashed, uint64_t pattern) noexcept:
    """Follow the clusters that have the lowest hashes, which are a fair sample of them all."""
    cdef int low = 0, high = self.sampled, middle
    if high == SAMPLED and hashed > self.clusters[3 * (high - 1)]:
        return
    while low < high:
        middle = (low + high) // 2
        if self.clusters[3 * middle] < hashed:
            low = middle + 1
        else:
            high = middle
    cdef double* found = self.clusters + 3 * low
    if low < self.sampled and found[0] == hashed:
        found[2] = <uint64_t>found[2] | (<uint64_t>found[1] ^ pattern)
        return
    memmove(found + 3, found, 3 * (self.sampled - low) * sizeof(double))
    found[0], found[1], found[2] = hashed, pattern, 0
    self.sampled = min(self.sampled + 1, SAMPLED)


cdef int end_block(Tallies self) except -1:
    cdef uint64_t n = <uint64_t>self.head[<int>N], length = <uint64_t>self.head[<int>LENGTH]
    cdef uint64_t mask = <uint64_t>self.head[<int>MASK]
    cdef double* sums
    cdef double ones
    cdef int cell, j
    for j in range(self.width):
        if mask >> j & 1:
            ones = 0
            for cell in range(self.count):
                sums = self.sums_of(cell)
                ones += sums[<int>IN_BLOCK] * (<int64_t>sums[<int>PATTERN] >> j & 1)
            self.columns_in(GROUPS)[j + 1] += ones * (BLOCK - ones) / (BLOCK - 1)
    for cell in range(self.count):
        self.sums_of(cell)[<int>IN_BLOCK] = 0
    if self.is_quantile and n % (4 * length) == 0 and not self.head[<int>IS_PINNED]:
        move_threshold(self)
    if n == GROUPS * length:
        self.head[<int>LENGTH] *= 2
        join_pairs(self.columns, self.width + 1)
        for cell in range(self.count):
            join_pairs(self.stretches_of(cell), IN_GROUP)


cdef void join_pairs(double* stretches, int width) noexcept:
    """Make half as many stretches, each twice as long."""
    cdef int i, j
    for i in range(GROUPS // 2):
        for j in range(width):
            stretches[i * width + j] = stretches[2 * i * width + j] + stretches[(2 * i + 1) * width + j]
    for i in range(GROUPS // 2 * width, GROUPS * width):
        stretches[i] = 0


cdef int move_threshold(Tallies self) except -1:
    """For a quantile, the stretches count the rows above the quantile of all earlier ones.

    T sums those thresholds, less the first, which is the origin.
    """
    if self.head[<int>N] * min(self.quantile, 1 - self.quantile) < 3:
        return 0
    threshold, rate = threshold_of(self.histogram.rows()[:, 1:], self.quantile)
    if not self.head[<int>RATE]:
        self.head[<int>ORIGIN] = threshold
    self.head[<int>THRESHOLD], self.head[<int>RATE] = threshold, rate


cdef int stop_tracking(Tallies self, uint64_t columns) except -1:
    """Merge the cells that differ only in these columns."""
    cdef uint64_t mask = <uint64_t>self.head[<int>MASK] & ~columns
    self.head[<int>MASK] = mask
    if not ((mask or self.is_slice) and self.count):
        return 0
    old = [each[: self.count] for each in self.cell_arrays]
    patterns = old[0][:, <int>PATTERN].astype(np.uint64) & np.uint64(mask)
    patterns, cells = np.unique(patterns, return_inverse=True)
    self.count = 0
    self.make_room(len(patterns))
    for before, now in zip(old, self.cell_arrays):
        np.add.at(now, cells, before)
    self.count, self.cell_arrays[0][:, <int>PATTERN] = len(patterns), patterns
    if self.is_quantile:
        self.histogram.rebuild(cells)
        self.histogram.make_room(self.count)


cdef inline double is_positive(double x) noexcept:
    """1 or 0, with no branch."""
    return 0.5 - copysign(0.5, 0.0 - x)


cdef inline void tally(double* sums, double e, double y, double threshold) noexcept:
    sums[0] += 1
    sums[1] += e
    sums[2] += y
    sums[3] += threshold
