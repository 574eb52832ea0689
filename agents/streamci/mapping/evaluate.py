"""An expression's value in every row at once.

Both branches of an `if` are worked out for all rows. A fault is a value like any other, so one in a
branch that is not taken does no harm.
"""

import operator
import re
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import orjson

from core.arrays import Flags
from streamci.formats.values import (
    BAD,
    EXACT_INTEGERS,
    MISSING,
    NESTED,
    TEXT,
    Values,
    bad,
    choose,
    each_distinct,
)
from streamci.mapping import times
from streamci.mapping.syntax import Field, Node

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"//": np.floor_divide, "%": np.mod, "negative": np.negative, "positive": np.positive},
    **{"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "abs": np.abs},
    "min": lambda *columns: reduce(np.minimum, columns),
    "max": lambda *columns: reduce(np.maximum, columns),
}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_THURSDAY = 3  # The first day of 1970 was a Thursday, and Monday is 0.
_YEAR_AND_MONTH = re.compile(r"\d{4}-\d\d")
Compare = Callable[[Any, Any], Any]


class Evaluator:
    """It serves one batch. With `absent_differs`, an absent value passes `!=` and `not in`."""

    def __init__(self, column: Callable[[Field], Values], size: int, absent_differs: bool = False):
        self._column, self._size, self._absent_differs = column, size, absent_differs
        self._known: dict[Field | int, Values] = {}

    def __call__(self, node: Node) -> Values:
        key = node.value if node.op == "field" else id(node)
        if key not in self._known:
            with np.errstate(all="ignore"):
                self._known[key] = self._work_out(node)
        return self._known[key]

    def _work_out(self, node: Node) -> Values:
        op, parts = node.op, node.arguments
        match op:
            case "field":
                return self._column(node.value)
            case "constant" if isinstance(node.value, str):
                return Values.all(TEXT, node.value, self._size)
            case "constant":
                return Values.of(np.full(self._size, node.value))
            case "if":
                test = self(parts[1]).as_truths()
                return _or_bad(choose(test.numbers == 1, self(parts[0]), self(parts[2])), test)
            case "not":
                test = self(parts[0]).as_truths()
                return _or_bad(Values.of(test.numbers == 0), test)
            case "and" | "or":
                return self._first(op == "or", [self(part) for part in parts])
            case "either":
                return choose(self(parts[0]).is_given, self(parts[0]), self(parts[1]))
            case "present":
                return Values.of(self(parts[0]).is_given)
            case "category":
                return self(parts[0]).as_levels(parts[0].text)
            case "hour" | "weekday" | "day" | "seconds":
                return self._of_time(op, parts[0])
            case _ if op in _ARITHMETIC:
                return self._arithmetic(node)
        return self._comparison(node)

    def _arithmetic(self, node: Node) -> Values:
        operands = [self(part).as_numbers(part.text) for part in node.arguments]
        numbers = _ARITHMETIC[node.op](*(each.numbers for each in operands))
        field = next((each.name for each in node.fields), None)
        fault = bad(field, f"{node.text} is undefined or infinite")
        found = Values.of(numbers).unless(~np.isfinite(numbers), fault)
        for each in reversed(operands):
            found = choose(each.is_given, found, each)
        return found

    def _first(self, truth: bool, operands: list[Values]) -> Values:
        """As in Python, the first operand that settles the matter, or else the last."""
        false = Values.of(np.zeros(self._size, bool))
        *earlier, found = [choose(each.kinds == MISSING, false, each) for each in operands]
        for each in reversed(earlier):
            found = choose(each.as_truths().numbers == (not truth), found, each)
        return found

    def _comparison(self, node: Node) -> Values:
        first, second = node.arguments
        sides = [self(first)] if second.op == "list" else [self(first), self(second)]
        is_given = np.logical_and.reduce([side.is_given for side in sides])
        is_unfit = sides[0].kinds == NESTED
        if node.op in _ORDERS:
            holds, is_unfit = _in_order(_ORDERS[node.op], *sides)
        elif second.op == "list":
            holds = np.zeros(self._size, bool)
            for item in second.arguments:
                holds |= self._equal(first, item)
        elif "in" in node.op:
            holds = _contains(sides[1], sides[0], is_given)
            is_unfit |= sides[1].kinds < TEXT
        else:
            holds, is_unfit = self._equal(first, second), is_unfit | (sides[1].kinds == NESTED)
        is_negated = node.op in ("!=", "not in")
        found = Values.of(np.where(is_given, holds ^ is_negated, is_negated & self._absent_differs))
        field = next((each.name for each in node.fields), None)
        fault = bad(field, f"{node.text} compares values of different kinds")
        return reduce(_or_bad, reversed(sides), found.unless(is_given & is_unfit, fault))

    def _equal(self, first: Node, second: Node) -> Flags:
        a, b = self(first), self(second)
        if first.is_text or second.is_text:
            if isinstance(second.value, str):
                holds = a.coded.equals(second.value)
            else:
                holds = np.asarray(a.is_given & (a.levels == b.levels))
            texts = (each.value for each in (first, second) if isinstance(each.value, str))
            if any(map(times.looks_like_one, texts)):
                holds |= _as_times(operator.eq, a, b)[0]
            return holds
        holds = a.numbers == b.numbers
        if (texts := (a.kinds == TEXT) & (b.kinds == TEXT)).any():
            # Two long ids can round to one number.
            is_exact = np.abs(a.numbers) < EXACT_INTEGERS
            holds[texts] = (holds & is_exact)[texts] | (a.objects[texts] == b.objects[texts])
        if (a.is_given & b.is_given & ~holds & np.isnan(a.numbers + b.numbers)).any():
            holds |= _as_times(operator.eq, a, b)[0]
        return np.asarray(holds)

    def _of_time(self, op: str, node: Node) -> Values:
        is_epoch = node.op in (*_ARITHMETIC, "seconds") or node.text == "_timestamp"
        seconds = times.seconds(
            self(node), node.text, is_epoch=is_epoch, may_lack_date=op == "hour"
        )
        days, rest = np.divmod(seconds.numbers, times.DAY)
        if op == "day":
            dates = np.array(each_distinct(times.date_of, np.nan_to_num(days).tolist()), object)
            return choose(seconds.is_given, Values.all(TEXT, dates, len(days)), seconds)
        parts = {
            "hour": rest // 3600,
            "weekday": (days + _THURSDAY) % 7,
            "seconds": seconds.numbers,
        }
        return choose(seconds.is_given, Values.of(parts[op]), seconds)


def _or_bad(values: Values, source: Values) -> Values:
    return choose(source.kinds == BAD, source, values)


def _in_order(compare: Compare, a: Values, b: Values) -> tuple[Flags, Flags]:
    """Where the order holds, and where there is none. Text is a number or a time if it can be."""
    holds, is_unfit = compare(a.numbers, b.numbers), np.isnan(a.numbers) | np.isnan(b.numbers)
    if not (is_unfit & a.is_given & b.is_given).any():
        return holds, is_unfit
    in_time, are_times, has_time = _as_times(compare, a, b)
    holds, is_unfit = np.where(is_unfit, in_time, holds), is_unfit & ~are_times
    texts = is_unfit & (a.kinds == TEXT) & (b.kinds == TEXT)
    # A stray word in a column of numbers or times would be larger than all of them.
    texts &= np.isnan(a.numbers) == np.isnan(b.numbers)
    if (rows := texts & has_time).any():  # The start of a date, such as 2026-04, is no stray.
        pairs = zip(a.objects[rows], b.objects[rows], strict=True)
        texts[rows] = [all(map(_YEAR_AND_MONTH.match, pair)) for pair in pairs]
    holds[texts] = compare(a.objects[texts], b.objects[texts])
    return holds, is_unfit & ~texts


def _as_times(compare: Compare, a: Values, b: Values) -> tuple[Flags, Flags, Flags]:
    """Where the comparison holds in time, where both are times of one sort, and where either is."""
    holds, are_times, has_time = np.zeros((3, len(a.kinds)), bool)
    for read in times.instants, times.times_of_day:
        first, second = read(a), read(b)
        holds |= compare(first, second)
        are_times |= ~np.isnan(first + second)
        has_time |= ~(np.isnan(first) & np.isnan(second))
        if are_times.all():
            break
    return holds, are_times, has_time


def _contains(wholes: Values, parts: Values, is_given: Flags) -> Flags:
    """Where the part is a substring of a text, an entry of a list, or a name in an object."""

    def holds(pair: tuple[int, str, str]) -> bool:
        kind, whole, part = pair
        if kind == TEXT:
            return part in whole
        with suppress(orjson.JSONDecodeError):
            return any(part == _entry_text(entry) for entry in orjson.loads(whole))
        return False

    found, rows = np.zeros(len(is_given), bool), is_given & (wholes.kinds >= TEXT)
    columns = (each[rows].tolist() for each in (wholes.kinds, wholes.objects, parts.levels))
    found[rows] = each_distinct(holds, list(zip(*columns, strict=True)))
    return found


def _entry_text(entry: object) -> str:
    if isinstance(entry, float) and entry.is_integer():
        return str(int(entry))
    return entry if isinstance(entry, str) else orjson.dumps(entry).decode()
