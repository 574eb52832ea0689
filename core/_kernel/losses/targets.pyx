"""What quantile loss learns from the targets themselves: their range, and how they are rounded."""

from libc.math cimport exp2, fabs, ilogb

cdef double MEMORY = 256  # trials


cdef void widen(Range* seen, const double* targets, const double* units, int count) noexcept:
    cdef Range now = seen[0]
    cdef int i
    for i in range(count):
        now.lowest, now.highest = min(now.lowest, targets[i]), max(now.highest, targets[i])
        if targets[i] != now.last:
            now.log_steps += units[i] * ilogb(targets[i] - now.last)
            now.steps += units[i]
        now.last = targets[i]
    seen[0] = now


cdef double typical_step(Range* seen) noexcept:
    """A scale that outliers hardly move: the geometric mean of the steps between neighbours."""
    return exp2(seen.log_steps / seen.steps + 0.5) if seen.steps > 0 else 0


cdef void watch(Ties* ties, double target, double centre, double width) noexcept:
    cdef double fade = 1 - 1 / MEMORY
    cdef bint is_tie
    cdef int k
    if not fabs(target - centre) < width:
        return
    for k in range(min(<int>ties.filled, <int>RECENT)):
        if fabs(ties.recent[k] - centre) < width:
            is_tie = ties.recent[k] == target
            ties.trials = fade * ties.trials + 1
            ties.ties = fade * ties.ties + is_tie
            ties.widths = fade * ties.widths + is_tie * width
            break
    for k in reversed(range(1, RECENT)):
        ties.recent[k] = ties.recent[k - 1]
    ties.recent[0], ties.filled = target, min(ties.filled + 1, <double>RECENT)


cdef double rounding_step(Ties* ties) noexcept:
    """A kernel of half-width h holds 2h / step of the rounded values, so two targets in it are
    equal with chance step / 2h. That needs no common grid: each arm may have its own."""
    return 2 * ties.widths / (ties.trials + 1)
