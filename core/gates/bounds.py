"""How much evidence a windowed gate needs, as it is watched without a pause."""

import math
from collections.abc import Callable
from functools import lru_cache

from core import quantiles
from core.recent import SLICES

# Each key is a span: a number of the latest slices, of which the newest is still filling. Its value
# is added to the square of that span's bound. Short spans get higher bounds, as they give many
# chances of a false alarm and are needed only for gross faults.
SPANS = {1: 12.0, 2: 10.0, 3: 6.0, 4: 2.0, 5: 0.0, 6: 0.0, 7: 0.0} | dict.fromkeys(
    range(8, SLICES + 1), 2.0
)
_DAY = 86_400
# While a key is young, its rows grow by about these factors between the first look and the last.
_GROWTH_TO_FAIL, _GROWTH_TO_PASS = 10_000, 30


@lru_cache(maxsize=256)
def to_fail(chance: float, window: float) -> list[float]:
    """Each span's bound. A level just at the margin crosses one with this chance in a day.

    That follows from Siegmund and Venkatraman's (1995) approximation for a scan, whose spans here
    start only where a slice does, and end at any time.
    """

    def chance_at(bound: float) -> float:
        (_, first), *others = ((k, math.sqrt(bound**2 + more)) for k, more in SPANS.items())
        in_a_step = _while_growing(first, _GROWTH_TO_FAIL)
        for k, z in others:
            in_a_step += z**3 * _density(z) * _overshoot(z / math.sqrt(k - 0.5)) / (4 * k * (k - 1))
        in_a_step += z * _density(z) / (2 * SLICES)  # The longest span has no longer neighbour.
        return in_a_step * SLICES * max(1, _DAY / window) + _while_growing(bound, _GROWTH_TO_FAIL)

    bound = _solve(chance_at, chance)
    return [math.sqrt(bound**2 + more) for more in SPANS.values()]


def to_fail_once(chance: float, window: float) -> float:
    """The bound for an error that is drawn anew only once in each of a day's windows."""
    return -quantiles.normal(chance / max(1, _DAY / window))


@lru_cache(maxsize=256)
def to_pass(chance: float) -> float:
    """A level that is just at the margin has this chance to pass while a new window fills."""
    return _solve(lambda bound: _while_growing(bound, _GROWTH_TO_PASS), chance)


def _while_growing(bound: float, growth: float) -> float:
    return _tail(bound) + bound * _density(bound) * math.log(growth) / 2


def _overshoot(x: float) -> float:
    """Siegmund's nu, which allows for a walk's going in steps."""
    below = 1 - _tail(x / 2)
    return 2 / x * (below - 0.5) / (x / 2 * below + _density(x / 2))


def _density(z: float) -> float:
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def _solve(chance_at: Callable[[float], float], wanted: float) -> float:
    low, high = 1.5, 30.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if chance_at(middle) > wanted else (low, middle)
    return high
