"""One name across many keys, for the page and for `--compare`."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, get_args

import numpy as np
from msgspec import Struct

from core import comparison
from core.arrays import Floats
from core.comparison import Against, Estimates
from streamci.view.updates import Interval, Kind, Update, baseline

_NOISY = 5  # An interval that is so many times the usual width does not set a plot's scale.


class Entry(Struct, gc=False):
    """It is an `Interval` without the checks, which would take longer than the comparison."""

    name: str
    status: str
    estimate: float | None = None
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None


class Brief(Struct, gc=False):
    """It is as much of an update as a comparison needs."""

    status: str
    level: float
    always_valid: bool
    loss: str | None
    coefficients: list[Entry]
    contrasts: list[Entry] = []
    lift: list[Entry] = []
    reference: dict[str, str] = {}
    quantile: float | None = None
    half_life: float | str | None = None
    window: str | None = None


class Outcome(NamedTuple):
    """The arrays have NaN for each key that has no interval."""

    value: float
    keys: Estimates
    p_values: Floats
    q_values: Floats
    signs: Floats  # Each is 1 or -1 if its key differs that way, and otherwise 0.

    @property
    def extent(self) -> list[float]:
        """The range of a plot in which most of the intervals can be told apart."""
        widths = self.keys.upper - self.keys.lower
        if np.isnan(widths).all():
            return []
        usual = widths <= _NOISY * np.nanmedian(widths)
        return [float(self.keys.lower[usual].min()), float(self.keys.upper[usual].max())]


class Column:
    """It is given each key's latest update in turn."""

    def __init__(self, kind: Kind, name: str):
        self._kind, self._name = kind, name
        self._numbers: list[tuple[float | None, ...]] = []
        self._fits: set[tuple[Any, ...]] = set()
        self._references: set[tuple[tuple[str, str], ...]] = set()

    def add(self, update: Brief | Update, status: str) -> None:
        numbers: tuple[float | None, ...] = (None,) * len(Estimates._fields)
        for each in getattr(update, self._kind) if status == "ok" else ():
            if each.name == self._name and each.status == "ok":
                bounds = each.estimate, each.std_error, each.lower, each.upper
                numbers = *bounds, each.p_value, update.level, update.always_valid
                self._fits.add((update.loss, update.quantile, update.half_life, update.window))
        if update.reference:
            self._references.add(tuple(update.reference.items()))
        self._numbers.append(numbers)

    def compare(self, against: Against) -> Outcome:
        table = np.array(self._numbers, float).reshape(-1, len(Estimates._fields))
        keys, given = Estimates(*table.T), ~np.isnan(table[:, 0])
        found = comparison.compare(Estimates(*table[given].T), against)
        p_values, q_values = np.full((2, len(table)), np.nan)
        p_values[given], q_values[given] = found.p_values, found.q_values
        signs = np.sign(keys.estimate - found.value) * (q_values <= 1 - keys.level)
        return Outcome(found.value, keys, p_values, q_values, signs)

    def doubts(self) -> list[str]:
        """Why the keys' numbers may not compare. static/sources.js finds the same in a file."""
        levels = {tuple(baseline(self._name, dict(each))) for each in self._references} - {()}
        is_mixed = len(levels) > 1 and self._kind != "contrasts"
        return ["references"] * is_mixed + ["fits"] * (len(self._fits) > 1)


def pick(update: Update, kind: Kind, name: str) -> Interval:
    """If the key lacks the name, an interval that is withheld says why."""
    for interval in getattr(update, kind):
        if interval.name == name:
            return interval  # type: ignore[no-any-return]
    if update.status != "ok":
        return Interval(name, update.status)
    is_reference = name in (f"{category}[{e}]" for category, e in update.reference.items())
    return Interval(name, "is_reference" if is_reference else "absent")


Name = tuple[str, Kind, str]  # It starts with the model.


def compare_all(
    updates: Iterable[Update],
) -> tuple[dict[Name, Iterator[dict[str, float]]], list[tuple[str, Kind, str, float]]]:
    """For each name, the q-values of the keys that have an interval in turn; and the medians."""
    columns: dict[Name, Column] = {}
    for update in updates:
        for kind, each in update.intervals():
            if each.status == "ok":
                name = update.model, kind, each.name
                (columns.get(name) or columns.setdefault(name, Column(*name[1:]))).add(update, "ok")
    q_values, fleets = {}, []
    for name, column in columns.items():
        zero, fleet = map(column.compare, get_args(Against))
        pairs = zip(zero.q_values.tolist(), fleet.q_values.tolist(), strict=True)
        q_values[name] = ({"zero": a, "fleet": b} for a, b in pairs)
        fleets.append((*name, fleet.value))
    return dict(q_values), fleets
