from core._kernel.histogram cimport Histogram

# A cell's row. With weight w, exposure e and target y, E is the sum of w e, and YE of w^2 y e.
cdef enum:
    PATTERN, ROWS, EVENTS, E, Y, YY, YE, EE, YYY, YYE, YEE, EEE, IN_BLOCK, SUMS

cdef enum:
    MOST_CELLS = 64
    MOST_COLUMNS = 52  # A pattern is stored as a double.
    GROUPS = 64        # This is the number of stretches, and also of buckets.
    IN_GROUP = 4       # For a cell, each group has its rows, E, Y and T.
    BLOCK = 16         # Mixing is judged among this many consecutive rows.
    SAMPLED = 256      # This many clusters are followed.

cdef enum:
    N, MASK, LENGTH, ORIGIN, THRESHOLD, RATE, IS_PINNED, LAST, RISES, FALLS
    CELLS, BINS, DROPPED_BITS, CLUSTERS, HEADER


cdef class Tallies:
    cdef double head[<int>HEADER]
    cdef int width, count, sampled
    cdef bint is_quantile, is_clustered, is_shifted, is_logistic, is_slice
    cdef double quantile
    cdef Histogram histogram
    # These arrays own the memory that the pointers below refer to. Typed memoryviews would cost
    # more to set up than a few rows cost to add.
    cdef tuple cell_arrays
    cdef object column_array, cluster_array
    cdef int room          # The first three tables have room for so many cells.
    cdef double* sums
    cdef double* stretches
    cdef double* buckets
    cdef double* columns   # By stretch, these are the columns' sums; the last row is their mixing.
    cdef double* clusters  # In order of hash, each has it, a first pattern, and the bits that varied.

    cdef int make_room(self, int cells) except -1

    cdef inline double* sums_of(self, int cell) noexcept:
        return self.sums + cell * SUMS

    cdef inline double* stretches_of(self, int cell) noexcept:
        return self.stretches + cell * GROUPS * IN_GROUP

    cdef inline double* columns_in(self, Py_ssize_t group) noexcept:
        return self.columns + group * (self.width + 1)
