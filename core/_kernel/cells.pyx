"""A model's cells: what their tallies say of each column, and how those are copied and stored.

`core.cells` reads the rest.
"""

import numpy as np

cimport cython
from libc.math cimport floor, ldexp, sqrt
from libc.stdint cimport int64_t, uint64_t

from core._kernel.algebra cimport copy, exchange
from core._kernel.arrays cimport numbers_of
from core._kernel.tails cimport fisher_tail
from core._kernel.tallies cimport *

SUM_NAMES = "pattern rows events e y yy ye ee yyy yye yee eee".split()
WIDEST, CELLS_IN_A_SLICE = MOST_COLUMNS, MOST_CELLS // 2

cdef double RARELY = 1e-4  # A steady split is mistaken for a moved one at this share of looks.
cdef double USUAL = 4  # An F ratio of eight parts that is under this is never so rare.
cdef object empty = np.empty


@cython.final
cdef class Cells(Tallies):
    @property
    def n(self):
        return <int64_t>self.head[<int>N]

    @property
    def is_sorted(self):
        """Whether the rows come in the order of their targets, overall or within each cell."""
        return min(self.head[<int>RISES], self.head[<int>FALLS]) < self.count

    @property
    def untracked(self):
        return <int64_t>(ldexp(1, self.width) - 1 - self.head[<int>MASK])

    @property
    def is_useful(self):
        return self.head[<int>MASK] > 0 or self.width == 0

    cdef inline int groups(self) noexcept:
        """How many stretches have rows."""
        return <int>((self.head[<int>N] - 1) / self.head[<int>LENGTH]) + 1

    def column_sums(self):
        """Each stretch's sum of each column, from the constant on."""
        return self.column_array[: self.groups()].copy()

    def mixing(self):
        """For each column, how often its ones have met zeros nearby, and would have at random."""
        found = empty((self.width, 2))
        cdef double* meetings = numbers_of(found)
        cdef double share, n = floor(self.head[<int>N] / BLOCK) * BLOCK
        cdef int j
        for j in range(self.width):
            share = self.share(j)
            meetings[2 * j] = self.columns_in(GROUPS)[j + 1]
            meetings[2 * j + 1] = n * share * (1 - share)
        return found

    cdef double share(self, int j) noexcept:
        cdef double ones = 0, rows = 0
        cdef double* sums
        cdef int cell
        for cell in range(self.count):
            sums = self.sums_of(cell)
            ones += sums[<int>ROWS] * (<int64_t>sums[<int>PATTERN] >> j & 1)
            rows += sums[<int>ROWS]
        return ones / rows if rows else 0

    def judge(self):
        """For each column: whether it is tracked, is mixed at random, has a moving mean, and has
        ones that often meet zeros among neighbouring rows."""
        cdef uint64_t mask = <uint64_t>self.head[<int>MASK]
        cdef double n = floor(self.head[<int>N] / BLOCK) * BLOCK, share, met, likeness
        cdef bint has_moved
        cdef int j
        tracked, mixed, moved, meet = [True], [False], [False], [False]
        for j in range(self.width):
            share, met = self.share(j), self.columns_in(GROUPS)[j + 1]
            has_moved = self.has_moved(j + 1, share * (1 - share))
            tracked.append(mask >> j & 1 == 1)
            moved.append(has_moved)
            meet.append(met > 0.1 * n * share * (1 - share))
            if n >= 8 * BLOCK and 0 < share < 1 and not has_moved:
                likeness = 1 - met / (n * share * (1 - share))
                mixed.append(likeness < 0.002 + 3.5 * sqrt(2 / (n * (BLOCK - 1))))
            else:
                mixed.append(False)
        return tracked, mixed, moved, meet

    cdef bint has_moved(self, int j, double variance) noexcept:
        """Whether the column's mean differs among eight long stretches, or grossly among all.

        Bursts of one user's rows make neighbouring stretches differ too, so those set the scale.
        """
        cdef int group, parts = 8, count = <int>(self.head[<int>N] / self.head[<int>LENGTH])
        cdef double length = self.head[<int>LENGTH], mean = 0, steps = 0, spread = 0, between = 0
        cdef double part = 0, rows = 0, x
        cdef int ended = 0
        if count < parts:
            return False
        for group in range(count):
            mean += self.columns_in(group)[j] / count
        for group in range(count):
            x = self.columns_in(group)[j] - mean
            spread += x * x / (count - 1)
            if group:
                steps += (x + mean - self.columns_in(group - 1)[j]) ** 2 / (2 * (count - 1))
            part, rows = part + x, rows + 1
            if (group + 1) * parts >= (ended + 1) * count:
                between += part * part / rows / (parts - 1)
                part, rows, ended = 0, 0, ended + 1
        if variance and spread > length * variance * max(10.0, length / 4):
            return True
        if steps < 1.6 * length * variance:  # Nothing speaks against independent rows.
            return is_rare(between / (length * variance), parts - 1, 1e5)
        return steps > 0 and is_rare(between / steps, parts - 1, 2 * count / 3.0)

    def tables(self):
        """Copies of the origin, the cells' sums, stretches, buckets and bins, and the clusters."""
        cdef int groups = self.groups(), buckets = GROUPS * self.is_clustered
        stretches = empty((self.count, groups, IN_GROUP))
        self.exchange_stretches(numbers_of(stretches), True)
        return (
            self.head[<int>ORIGIN],
            copied(self.sums, self.count * SUMS, (self.count, SUMS)),
            stretches,
            copied(self.buckets, self.count * buckets * IN_GROUP, (self.count, buckets, IN_GROUP)),
            self.histogram.rows(),
            copied(self.clusters, 3 * self.sampled, (self.sampled, 3)),
        )

    def dump(self):
        """The head, the parts of the tables that are in use, and any bins."""
        cdef double* head = self.head
        head[<int>CELLS], head[<int>CLUSTERS] = self.count, self.sampled
        head[<int>BINS], head[<int>DROPPED_BITS] = self.histogram.count, self.histogram.dropped_bits
        numbers = empty(self.stored_length())
        copy(numbers_of(numbers), head, HEADER)
        cdef double* bins = self.exchange_tables(numbers_of(numbers) + HEADER, True)
        if self.histogram.count:
            copy(bins, &self.histogram.bins[0, 0], 4 * self.histogram.count)
        return numbers

    def load(self, numbers):
        """Fill new cells with a dump."""
        cdef double* head = self.head
        if len(numbers) < HEADER:
            raise ValueError("its cells are cut short")
        copy(head, numbers_of(numbers), HEADER)
        if not self.has_sound_head() or len(numbers) != self.stored_length():
            raise ValueError("its cells are impossible")
        self.make_room(<int>head[<int>CELLS])
        self.count, self.sampled = self.room, <int>head[<int>CLUSTERS]
        self.exchange_tables(numbers_of(numbers) + HEADER, False)
        if self.is_quantile:
            bins = numbers[len(numbers) - 4 * <int>head[<int>BINS] :].reshape(-1, 4)
            self.histogram.load(bins, <int>head[<int>DROPPED_BITS], self.count)

    cdef bint has_sound_head(self) noexcept:
        cdef double* head = self.head
        cdef double n = head[<int>N], length = head[<int>LENGTH]
        cdef int j
        for j in range(CELLS, HEADER):
            if not 0 <= head[j] < 1e4:
                return False
        return (
            length >= BLOCK and 1 <= n < GROUPS * length < 1e18
            and n == floor(n) and length == floor(length)
            and <uint64_t>length & (<uint64_t>length - 1) == 0
            and 0 <= head[<int>MASK] < ldexp(1, self.width)
            and 1 <= head[<int>CELLS] <= MOST_CELLS
            and head[<int>CLUSTERS] <= SAMPLED * self.is_clustered
        )

    cdef Py_ssize_t stored_length(self) noexcept:
        """The length of a dump, which follows from the head."""
        cdef double* head = self.head
        cdef int by_cell = SUMS + (self.groups() + GROUPS * self.is_clustered) * IN_GROUP
        return (
            HEADER + <int>head[<int>CELLS] * by_cell + 3 * <int>head[<int>CLUSTERS]
            + (self.groups() + 1) * (self.width + 1) + 4 * <int>head[<int>BINS]
        )

    cdef double* exchange_tables(self, double* packed, bint store) noexcept:
        """Copy them to or from `packed`, and return where they end there."""
        exchange(&packed, self.sums, self.count * SUMS, store)
        packed = self.exchange_stretches(packed, store)
        exchange(&packed, self.buckets, self.count * GROUPS * IN_GROUP * self.is_clustered, store)
        exchange(&packed, self.clusters, 3 * self.sampled, store)
        exchange(&packed, self.columns, self.groups() * (self.width + 1), store)
        exchange(&packed, self.columns_in(GROUPS), self.width + 1, store)
        return packed

    cdef double* exchange_stretches(self, double* packed, bint store) noexcept:
        cdef int cell
        for cell in range(self.count):
            exchange(&packed, self.stretches_of(cell), self.groups() * IN_GROUP, store)
        return packed


cdef inline bint is_rare(double f, double above, double below) noexcept:
    return f > USUAL and fisher_tail(f, above, below) < RARELY


cdef object copied(const double* numbers, int count, tuple shape):
    array = empty(shape)
    if count:
        copy(numbers_of(array), numbers, count)
    return array
