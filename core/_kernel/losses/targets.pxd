cdef enum:
    RECENT = 8


cdef struct Range:
    double lowest, highest, last
    double steps, log_steps  # between unequal neighbours: how many, and the sum of their log2


cdef struct Ties:
    double recent[RECENT]  # the last targets that fell inside their kernels, newest first
    double filled
    double trials  # rows whose kernel held one of those,
    double ties    # those that equalled it,
    double widths  # and the sum of their kernels' half-widths


cdef void widen(Range* seen, const double* targets, const double* units, int count) noexcept
cdef double typical_step(Range* seen) noexcept
cdef void watch(Ties* ties, double target, double centre, double width) noexcept
cdef double rounding_step(Ties* ties) noexcept
