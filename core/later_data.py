"""Coverage without knowing the truth: does a later estimate stay as close as it should?

The estimate after n rows is the one after n1 rows, moved by the rows in between. If the earlier
standard error was right and the data are steady, that move has a known variance.
"""

import math
import sys

from core.confidence import critical_value
from core.sandwich import Reading
from core.settings import Settings

_FIRST, _LONGEST_GAP = 1000, 8000
FIELDS = 4  # remembered for each coefficient


def next_check(settings: Settings, n: int) -> int:
    """1,000, 2,000, 4,000, then every 8,000 rows, so that an old model shows new drift soon.

    Clusters return, so their later rows would agree with any interval. They get no check.
    """
    if settings.covariance == "cluster":
        return sys.maxsize
    if n >= _LONGEST_GAP:
        return (n // _LONGEST_GAP + 1) * _LONGEST_GAP
    return _FIRST << (n // _FIRST).bit_length()


def remember(reading: Reading) -> list[float]:
    """Estimate, variance, degrees and information of each interval; zeros where there is none."""
    memory: list[float] = []
    for j, status in enumerate(reading.statuses):
        if status == "ok" and not reading.warming_up:
            memory += (reading.estimate[j], reading.variance[j])
            memory += (reading.degrees[j], reading.information[j])
        else:
            memory += (0.0,) * FIELDS
    return memory


def score(settings: Settings, n: int, memory: list[float], reading: Reading) -> list[bool]:
    """For each interval remembered at the check before row n, whether it was borne out."""
    gap = min(n // 2, _LONGEST_GAP)
    decay = 0.5 ** (1 / (settings.half_life or math.inf))
    hits = []
    for j in range(min(len(memory) // FIELDS, len(reading.statuses))):
        estimate, variance, degrees, information = memory[FIELDS * j : FIELDS * (j + 1)]
        if not (information > 0 and reading.information[j] > 0 and variance >= 0 and degrees > 0):
            continue
        ratio = information / reading.information[j]
        new = 1 - ratio * decay**gap  # the later rows' share of the later estimate
        if new > 1e-12:
            # Without forgetting this is the earlier variance times 1 - n1/n.
            expected = variance * new * (new + ratio * (1 + decay**gap) / (1 + decay ** (n - gap)))
            margin = critical_value(settings, 1 - settings.level, degrees) * math.sqrt(expected)
            hits.append(abs(reading.estimate[j] - estimate) <= margin)
    return hits
