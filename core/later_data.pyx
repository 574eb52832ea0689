"""Coverage without knowing the truth: does a later estimate stay as close as it should?

The estimate after n rows is the one after n1 rows, moved by the rows in between. If the earlier
standard error was right and the data are steady, that move has a known variance.
"""

import sys

from core.confidence import critical_value

from libc.math cimport pow, sqrt

cdef long long LONGEST_GAP = 8000
cdef int HALVINGS = 8  # The first check is at the longest gap halved so often, which is 31 rows.
cdef int FIELDS = 4  # So many numbers are remembered for each coefficient.


def next_check(settings, long long n):
    """Each doubling from 31 rows, then every 8,000, so that an old model shows new drift soon.

    Clusters return, so their later rows would agree with any interval. They get no check, and nor
    does a window, whose earlier rows are gone by the next.
    """
    if settings.covariance == "cluster" or settings.window:
        return sys.maxsize
    cdef int halvings = HALVINGS
    while halvings and LONGEST_GAP >> halvings <= n:
        halvings -= 1
    return LONGEST_GAP >> halvings if halvings else (n // LONGEST_GAP + 1) * LONGEST_GAP


def remember(reading):
    """Estimate, variance, degrees and information of each interval; zeros where there is none."""
    cdef list memory = []
    figures = zip(reading.estimate, reading.variance, reading.degrees, reading.information)
    for status, own in zip(reading.statuses, figures):
        memory.extend(own if status == "ok" and not reading.warming_up else (0.0,) * FIELDS)
    return memory


def score(settings, long long n, memory, reading, double decay):
    """For each interval remembered at the check before row n, whether it was borne out.

    With each row, the weights of those before it have been multiplied by `decay`.
    """
    cdef long long gap = min(n - n // 2, LONGEST_GAP)
    cdef double since = pow(decay, gap), before = pow(decay, n - gap), tail = 1 - settings.level
    cdef double estimate, variance, degrees, information, now, ratio, new, expected, margin
    cdef Py_ssize_t j
    hits = []
    for j in range(min(len(memory) // FIELDS, len(reading.statuses))):
        remembered = memory[FIELDS * j : FIELDS * (j + 1)]
        estimate, variance, degrees, information = remembered
        now = reading.information[j]
        if not (information > 0 and now > 0 and variance >= 0 and degrees > 0):
            continue
        ratio = information / now
        new = 1 - ratio * since  # This is the later rows' share of the later estimate.
        if new > 1e-12:
            # Without forgetting this is the earlier variance times 1 - n1/n.
            expected = variance * new * (new + ratio * (1 + since) / (1 + before))
            margin = critical_value(settings, tail, degrees) * sqrt(expected)
            hits.append(abs(<double>reading.estimate[j] - estimate) <= margin)
    return hits
