"""The tail of Fisher's F, and so of Student's t. Every p-value needs one."""

from libc.math cimport exp, fabs, lgamma, log


cpdef double fisher_tail(double f, double above, double below) noexcept:
    """The regularised incomplete beta function, by its continued fraction (DLMF 8.17.22)."""
    cdef double a = below / 2, b = above / 2
    cdef double x = below / (below + above * f), rest = 1 / (1 + below / (above * f))
    if x > (a + 1) / (a + b + 2):
        return 1 - incomplete_beta(b, a, rest, x)
    return incomplete_beta(a, b, x, rest)


cdef double incomplete_beta(double a, double b, double x, double rest) noexcept:
    """By Lentz's method. `rest` is 1 - x."""
    cdef double term, fraction = 1, upper = 1, lower = 0
    cdef int step, m
    for step in range(1, 200_000):
        m = step // 2
        term = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        term *= x / ((a + step - 1) * (a + step))
        lower = 1 / (1 + term * lower or 1e-300)
        upper = 1 + term / upper or 1e-300
        fraction *= upper * lower
        if not fabs(upper * lower - 1) >= 1e-15:
            break
    return exp(a * log(x) + b * log(rest) - lgamma(a) - lgamma(b) + lgamma(a + b)) / (a * fraction)
