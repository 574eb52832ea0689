from core._kernel.algebra cimport OuterSum
from core._kernel.state cimport State

# In the order of core.settings.COVARIANCES.
cdef enum:
    BATCH_MEANS, OVERLAPPING, PLUG_IN, RANDOM_SCALING

cdef struct PathCounts:
    double n
    double batch           # m
    double next_start      # a_(m+1)
    double length          # l
    double lengths         # v
    double square_lengths  # q
    double next_recentre
    double largest_y       # the last two are Asgd's
    double largest_error


cdef class Path(State):
    cdef PathCounts* counts
    cdef int covariance
    cdef bint diagonal
    cdef double batch_scale, batch_power  # C, beta
    # Sums are of iterate - shift. About zero, the paper's V + q x x' - P x' - x P' would cancel.
    cdef double* shift
    cdef double* total      # of the closed batches
    cdef double* batch_sum  # W
    cdef double* weighted   # P
    cdef double* squares    # V, or its diagonal

    cdef int lay_out(self, settings, int size, int more_vectors, int more_matrices) except -1
    cdef void claim_sums(self) noexcept
    cdef void start_batch(self, OuterSum squares) noexcept
    cdef void add_block(self, OuterSum squares) noexcept
    cdef void recentre(self, OuterSum squares) noexcept
    cdef double offset(self, int j) noexcept
    cdef object array(self, const double* vector)

    cdef inline void before_iterate(self, OuterSum squares) noexcept:
        self.counts.n += 1
        if self.counts.n >= self.counts.next_start and self.covariance != RANDOM_SCALING:
            self.start_batch(squares)
        self.counts.length += 1

    cdef inline void after_iterate(self, OuterSum squares) noexcept:
        """Call this once the iterate is in `batch_sum`."""
        if self.counts.n >= self.counts.next_recentre:
            self.recentre(squares)
        if self.covariance == OVERLAPPING or self.covariance == RANDOM_SCALING:
            self.add_block(squares)
