"""Epoch and ISO 8601 times, in UTC."""

import math
import re
import time
from collections.abc import Callable, Iterator
from datetime import date, datetime, timedelta

import numpy as np

from core.arrays import Flags, Floats
from streamci.block.messages import as_number, from_iso
from streamci.formats import rfc3339
from streamci.formats.values import (
    BOOLEAN,
    NESTED,
    TEXT,
    Values,
    bad,
    choose,
    each_distinct,
    missing,
)

DAY = 86_400
# As seconds, a count this large would be in the year 5138, so it is taken to be in a finer unit.
_FINER = 1e11
# A count that means a time before 1973 or after 2200 is more likely of days, or since midnight.
_LIKELY = 1e8, 7.26e9
_POSSIBLE = (datetime.min - datetime(1970, 1, 1)).total_seconds(), 2.534e11
_RUN_TOGETHER = "yyyymmdd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss", "yyyymmddhhmmssfff"
_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")


def seconds(values: Values, name: str, *, is_epoch: bool, may_lack_date: bool) -> Values:
    """Seconds since 1970. With `is_epoch`, a number is known to count from then, however small."""
    if not (is_text := values.kinds == TEXT).any():
        return _any_seconds(values, name, is_epoch, may_lack_date)
    usual = rfc3339.seconds_of(values.coded.table)[values.coded.codes]
    is_usual = is_text & ~np.isnan(usual)
    if (values.is_given & ~is_usual).any():
        others = choose(is_usual, missing(name, len(usual)), values)
        values = _any_seconds(others, name, is_epoch, may_lack_date)
    return choose(is_usual, Values.of(usual), values)


def _any_seconds(values: Values, name: str, is_epoch: bool, may_lack_date: bool) -> Values:
    counts = _counts(values)
    written = _parsed(values, lambda text: from_iso(text) if as_number(text) is None else math.nan)
    of_day = times_of_day(values)
    found = np.where(np.isnan(of_day), counts, of_day if may_lack_date else math.nan)
    found = np.where(np.isnan(written), found, written)
    fault = bad(name, f"{name} must be an epoch time, or a date or a time with one in ISO 8601")
    times = Values.of(found).unless(~((found >= _POSSIBLE[0]) & (found < _POSSIBLE[1])), fault)
    if not is_epoch:
        problem = (
            f"{name} is a number that may count days, or time since midnight; give it in seconds "
            f"since 1970, as {name} * 86400 for days, ({name} - 25569) * 86400 for Excel's dates, "
            f"or +{name} if it is in seconds"
        )
        is_count = np.isnan(written) & np.isnan(of_day) & ~np.isnan(counts)
        times = times.unless(is_count & np.isnan(_likely(counts)), bad(name, problem))
        for form, rows in _run_together(values.numbers):
            times = times.unless(is_count & rows, bad(name, _advice(name, form)))
    return choose(values.is_given, times, values)


def instants(values: Values) -> Floats:
    """Seconds since 1970 for each value that can hardly be anything but a time, or else NaN."""
    written = _parsed(values, lambda text: from_iso(text) if _DATE.match(text) else math.nan)
    counts = _likely(_counts(values))
    for _, rows in _run_together(values.numbers):
        counts[rows] = math.nan
    return np.where(np.isnan(written), counts, written)


def times_of_day(values: Values) -> Floats:
    """Seconds since midnight for each value such as 9:30, or else NaN."""

    def read(text: str) -> float:
        if not _TIME_OF_DAY.match(text):
            return math.nan
        return from_iso("1970-01-01T" + re.sub(r"^(?=\d:)", "0", text.strip())) % DAY

    return _parsed(values, read)


def looks_like_one(text: str) -> bool:
    return bool(_DATE.match(text) or _TIME_OF_DAY.match(text))


def date_of(days: float) -> str:
    return str(date(1970, 1, 1) + timedelta(days))


def _counts(values: Values) -> Floats:
    found = np.where(values.kinds == BOOLEAN, math.nan, values.numbers)
    return np.asarray(found / 1000.0 ** sum(np.abs(found) >= _FINER * e for e in (1, 1e3, 1e6)))


def _likely(counts: Floats) -> Floats:
    return np.where((np.abs(counts) >= _LIKELY[0]) & (counts < _LIKELY[1]), counts, math.nan)


def _run_together(numbers: Floats) -> Iterator[tuple[str, Flags]]:
    """Each form such as yyyymmddhhmm, and the numbers that spell a time of 1900 to 2099 in it.

    They could be counts too: 202601311200 is a millisecond of 1976, and 2026013112 a second of
    2034. As that year will come, ten digits are doubted only while they count to over a year ahead.
    """
    for form in _RUN_TOGETHER:
        year = 10.0 ** (len(form) - 4)
        least = max(1970 * year, time.time() + 366 * DAY) if len(form) == 10 else 1900 * year
        if (rows := (numbers >= least) & (numbers < 2100 * year)).any():
            digits = np.where(rows, numbers, 0).astype(np.int64)
            rows &= digits == numbers
            digits = digits * 10 ** (17 - len(form)) // 10**5
            month, day, hour, minute = (digits // 100**place % 100 for place in (3, 2, 1, 0))
            is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
            yield form, rows & is_date & (hour <= 24) & (minute < 60)


def _advice(name: str, form: str) -> str:
    def first(digits: int) -> str:
        return name if digits == len(form) else f"{name} // {10 ** (len(form) - digits)}"

    hour = f", {first(10)} % 100 for its hour" if "hh" in form else ""
    return (
        f"{name} looks like {form}; give it in ISO 8601, or write category({first(8)}) for its "
        f"day{hour}, or +{name} if it does count from 1970"
    )


def _parsed(values: Values, read: Callable[[str], float]) -> Floats:
    found, rows = np.full(len(values.kinds), math.nan), values.kinds < NESTED
    texts = values.objects[rows].tolist()
    if any(texts):
        found[rows] = each_distinct(lambda text: read(text) if text else math.nan, texts)
    return found
