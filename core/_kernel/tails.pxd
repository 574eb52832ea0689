cpdef double fisher_tail(double f, double above, double below) noexcept
