"""From an estimate and its variance to bounds and a p-value, unless a status withholds them."""

from functools import lru_cache

from core import quantiles
from core.intervals import NEGLIGIBLE, STATUSES, WITHOUT_ESTIMATE

cimport cython
from libc.math cimport INFINITY, NAN, ceil, copysign, erfc, exp, fabs, floor, log, sqrt

from core._kernel.tails cimport fisher_tail

cdef double negligible = NEGLIGIBLE
cdef double NORMAL_DEGREES = 1e9  # with more, Student's t is taken as normal
# A squared skewness under this moves a bound by a tenth of a standard error at most, and is ignored.
cdef double SLIGHT_SKEW = 0.0027
# Towards its short tail, a standard error is taken to shrink no further than to this share.
cdef double LEAST_SPREAD = 0.75


@cython.final
cdef class Confidence:
    """How wide intervals must be, for a model's settings after `n` rows."""

    cdef object settings, n
    cdef bint is_warming_up, is_always_valid, is_normal, is_random_scaling
    cdef readonly double tail  # the share of intervals at this n that may miss
    cdef readonly double mass
    cdef double last_degrees, last_z

    def __init__(self, settings, n, bint is_warming_up):
        cdef double rate, z, tail = 1 - <double>settings.level
        self.settings, self.n, self.is_warming_up, self.tail = settings, n, is_warming_up, tail
        self.is_always_valid = settings.always_valid
        self.is_normal = settings.method == "asgd" and not self.is_always_valid  # as in the paper
        self.is_random_scaling = settings.covariance == "random-scaling"
        if self.is_always_valid and n:
            # The normal-mixture boundary of Waudby-Smith et al., rounded up so that quantiles recur
            rate = -2 * log(tail) + log(1 - 2 * log(tail))
            self.mass = n * (rate / <double>settings.tightest_at)
            z = sqrt(2 * (self.mass + 1) / self.mass * log(sqrt(self.mass + 1) / tail))
            self.tail = max(1e-100, erfc(ceil(100 * z) / 100 / sqrt(2)))

    def __reduce__(self):
        return Confidence, (self.settings, self.n, self.is_warming_up)

    def of_each(self, reading, variances):
        """The `figures` of every coefficient, and the status that speaks for them all."""
        statuses, estimates, degrees = reading.statuses, reading.estimate, reading.degrees
        slack, jumps = margins_of(reading)
        cdef Py_ssize_t j
        cdef list found = [
            self.figures(statuses[j], estimates[j], variances[j], degrees[j], slack[j], jumps[j])
            for j in range(len(statuses))
        ]
        seen = {each[0] for each in found}
        for status in STATUSES:
            if status in seen:
                break
        return found, status

    cpdef tuple figures(
        self, str status, double estimate, double variance, double degrees, double slack=0,
        double jump=0,
    ):
        """Status, estimate, standard error, lower, upper and p-value.

        A skewed estimate would have a larger variance if the truth lay further towards its long
        tail: by `jump` for each unit. As in Wilson's interval, each bound allows for its own. The
        standard error is the one with which a symmetric interval would cover as well.
        """
        if status != "ok" and status in WITHOUT_ESTIMATE:
            estimate = NAN
        if self.is_warming_up and status != "diverged":
            status = "warming_up"
        if status != "ok":
            return status, estimate, NAN, NAN, NAN, NAN
        degrees = INFINITY if self.is_normal else whole(degrees)
        cdef double unit = widened(variance, slack)
        cdef double std_error = std_error_of(variance, slack, jump)
        if degrees != self.last_degrees:  # Most coefficients have the same.
            self.last_z = critical(self.is_random_scaling, self.tail, degrees)
            self.last_degrees = degrees
        cdef double z = self.last_z
        cdef double lower = -z * unit, upper = z * unit
        jump = copysign(sqrt(max(0.0, jump * jump - SLIGHT_SKEW * variance)), jump)
        if jump:
            lower, upper = -reach(z, unit, -jump), reach(z, unit, jump)
            unit = sqrt(max(unit * unit - jump * estimate, (LEAST_SPREAD * unit) ** 2))
        cdef double distance = fabs(estimate) / unit if unit else INFINITY if estimate else 0
        cdef double p_value = self.p_value(distance, degrees)
        return status, estimate, std_error, estimate + lower, estimate + upper, p_value

    cdef double p_value(self, double distance, double degrees) except? -1:
        if self.is_random_scaling:
            return quantiles.random_scaling_tail(distance)
        cdef double p_value = student_tail(distance, degrees), mass = self.mass
        if not self.is_always_valid or p_value == 0:
            return p_value
        # One over the mixture's likelihood ratio, which ever passes 1 / p with a chance under p.
        cdef double z = floor(-100 * <double>quantiles.normal(max(p_value / 2, 1e-320))) / 100
        return min(1.0, sqrt(mass + 1) * exp(-z * z * mass / (2 * (mass + 1))))


def std_errors(reading, variances):
    """Those that the coefficients would have with these variances, whatever their statuses."""
    slack, jumps = margins_of(reading)
    return [std_error_of(variances[j], slack[j], jumps[j]) for j in range(len(variances))]


cdef tuple margins_of(reading):
    """Each coefficient's slack, and its jump."""
    if margins := reading.margins:
        return margins.slack, margins.jumps
    return ([0] * len(reading.statuses),) * 2


def critical_value(settings, double tail, double degrees):
    """How many standard errors an error exceeds with probability `tail`."""
    return critical(settings.covariance == "random-scaling", tail, whole(degrees))


cpdef double student_tail(double t, double degrees) noexcept:
    """The chance that Student's |t| exceeds this."""
    return erfc(t / sqrt(2)) if degrees > NORMAL_DEGREES else fisher_tail(t * t, 1, degrees)


@lru_cache(maxsize=256)
def jump_factor(tail):
    """The first term is from the Edgeworth expansion of a t statistic (Hall, 1992). The second is
    by simulation: the samples that miss are those that show too little skewness."""
    z = quantiles.two_sided(tail, INFINITY)
    return (z**4 + 2 * z**2 - 3) / 9 + 5


cdef double usual_jump_factor = jump_factor(0.05)


cdef double critical(bint is_random_scaling, double tail, double degrees) except? -1:
    if is_random_scaling:
        return quantiles.random_scaling(tail)
    return quantiles.two_sided(tail, degrees)


cdef inline double reach(double z, double unit, double jump) noexcept:
    """The distance d at which d = z sqrt(unit^2 + jump d)."""
    cdef double half = z * z * jump / 2
    return max(half + sqrt(half * half + z * z * unit * unit), LEAST_SPREAD * z * unit)


cdef inline double widened(double variance, double extra) noexcept:
    """The standard error with which a normal interval misses no more often than it should."""
    return sqrt(variance + max(0.0, extra - negligible * variance))


cdef inline double std_error_of(double variance, double slack, double jump) noexcept:
    return widened(variance, slack + usual_jump_factor * jump * jump)


cdef inline double whole(double degrees) noexcept:
    return INFINITY if degrees > NORMAL_DEGREES else max(1.0, floor(degrees))
