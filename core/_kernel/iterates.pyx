"""The paper's covariance estimators, which see nothing but the iterates.

All three are a sum of (W - l xbar)(W - l xbar)' over blocks of l iterates with sum W:
  batch means     one block for each batch                       (Algorithm 2)
  overlapping     one for each iterate, back to its batch's start (Algorithm 1)
  random scaling  one for each iterate, back to the first        (Lee, Liao, Seo and Shin)
"""

import numpy as np

from libc.math cimport floor, pow

from core._kernel.algebra cimport add_scaled, clear, mirror, outer_sum
from core._kernel.state cimport layout_of


cdef class Path(State):
    def __init__(self, settings, int size):
        self.lay_out(settings, size, 0, 0)
        self.claim_sums()

    cdef int lay_out(self, settings, int size, int more_vectors, int more_matrices) except -1:
        self.covariance, self.diagonal = settings.covariance_code, settings.diagonal
        self.batch_scale, self.batch_power = settings.batch_scale, settings.beta
        cdef int vectors = more_vectors + 4 + self.diagonal
        cdef int matrices = more_matrices + (not self.diagonal)
        self.allocate(size, layout_of(sizeof(PathCounts), vectors, matrices))
        self.counts = <PathCounts*>self.claim_scalars(sizeof(PathCounts))

    cdef void claim_sums(self) noexcept:
        self.shift, self.total = self.claim_vector(), self.claim_vector()
        self.batch_sum, self.weighted = self.claim_vector(), self.claim_vector()
        self.squares = self.claim_vector() if self.diagonal else self.claim_matrix()

    def add_iterates(self, const double[:, ::1] iterates):
        cdef OuterSum squares = outer_sum(self.squares, self.size, self.stride)
        cdef Py_ssize_t i, j
        for i in range(iterates.shape[0]):
            self.before_iterate(squares)
            for j in range(self.size):
                self.batch_sum[j] += iterates[i, j] - self.shift[j]
            self.after_iterate(squares)
        squares.flush()

    cdef void start_batch(self, OuterSum squares) noexcept:
        """a_m = floor(C m^beta), leaving out the repeats that a small C gives."""
        cdef PathCounts* counts = self.counts
        if self.covariance == BATCH_MEANS:
            self.add_block(squares)
        add_scaled(self.total, self.batch_sum, 1, self.size)
        clear(self.batch_sum, self.size)
        counts.length = 0
        counts.batch += 1
        cdef double m = floor(pow((counts.n + 1) / self.batch_scale, 1 / self.batch_power))
        m = max(2.0, m - 1)
        for _ in range(4):
            counts.next_start = floor(self.batch_scale * pow(m, self.batch_power))
            if counts.next_start > counts.n:
                break
            m += 1

    cdef void add_block(self, OuterSum squares) noexcept:
        cdef double length = self.counts.length
        cdef int j
        if self.diagonal:
            for j in range(self.size):
                self.squares[j] += self.batch_sum[j] * self.batch_sum[j]
        else:
            squares.add(self.batch_sum, 1)
        add_scaled(self.weighted, self.batch_sum, length, self.size)
        self.counts.lengths += length
        self.counts.square_lengths += length * length

    cdef void recentre(self, OuterSum squares) noexcept:
        """Move the shift to the average iterate."""
        cdef double q = self.counts.square_lengths, a, b
        cdef int i, j
        squares.flush()
        self.counts.next_recentre = 2 * self.counts.n
        if self.covariance != PLUG_IN:
            for i in range(self.size):
                a = self.offset(i)
                for j in range(i if self.diagonal else 0, i + 1):
                    b = self.offset(j)
                    self.squares[i if self.diagonal else i * self.stride + j] += (
                        q * a * b - self.weighted[i] * b - a * self.weighted[j]
                    )
        for i in range(self.size):
            a = self.offset(i)
            self.shift[i] += a
            self.weighted[i] -= q * a
            self.batch_sum[i] -= self.counts.length * a
            self.total[i] -= (self.counts.n - self.counts.length) * a

    cdef double offset(self, int j) noexcept:
        """The average less the shift, rounded to a step that the shift can take exactly."""
        return (self.shift[j] + (self.total[j] + self.batch_sum[j]) / self.counts.n) - self.shift[j]

    cdef object array(self, const double* vector):
        return np.frombuffer((<const char*>vector)[: self.size * sizeof(double)]).copy()

    def read(self):
        """The average iterate, its covariance (or just the diagonal) and the number of batches."""
        cdef PathCounts* counts = self.counts
        mean = (self.array(self.total) + self.array(self.batch_sum)) / counts.n
        outer = np.multiply if self.diagonal else np.outer
        if self.diagonal:
            squares = self.array(self.squares)
        else:
            mirror(self.squares, self.size, self.stride)
            squares = self.export(self.squares, 0)
        cross = outer(self.array(self.weighted), mean)
        squares += counts.square_lengths * outer(mean, mean) - cross - cross.T
        divisor = counts.n**2 if self.covariance == RANDOM_SCALING else counts.lengths
        if self.covariance == BATCH_MEANS:
            still_open = self.array(self.batch_sum) - counts.length * mean
            squares += outer(still_open, still_open)
            divisor = counts.n
        return self.array(self.shift) + mean, squares / (divisor * counts.n), counts.batch
