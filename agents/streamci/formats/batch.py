"""What every source yields: a column of values for each field, and each row's origin and time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from core.arrays import Flags
from streamci.block.coded import Coded
from streamci.block.messages import Refusal
from streamci.formats.events import OUTCOMES, Events
from streamci.formats.tables.numbers import Cell
from streamci.formats.values import (
    MISSING,
    TEXT,
    Values,
    choose,
    each_distinct,
    missing,
    with_numbers_in_text,
)
from streamci.mapping.syntax import Field, Path

Integers = NDArray[np.int64]


@dataclass
class Batch:
    """Consecutive events. A message that holds several has a row for each."""

    column: Callable[[Field], Values]
    partitions: Integers
    offsets: Integers  # In a file, these are the lines on which the rows start.
    times: Integers  # These are milliseconds since 1970, or negative for a row that has none.
    outcomes: NDArray[np.uint8]  # Each is an index into OUTCOMES.
    refusals: dict[int, Refusal] = field(default_factory=dict)
    envelopes: set[str] = field(default_factory=set)
    decimal_mark: Callable[[Field, list[Cell], bool], str] = lambda *_: "."
    """Given a field, its cells and whether they are all plain numbers, it gives their mark."""
    is_inherited: Callable[[Field], Flags | bool] = lambda _: False
    """Which rows have a field from the message around them, and so share it with other rows."""

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def is_row(self) -> Flags:
        """Which events are rows, and not updates, deletes or unreadable."""
        return np.asarray(self.outcomes == OUTCOMES.index("row"))

    @cached_property
    def elements(self) -> Integers:
        """Each row's place among the events of its message, or -1 if it is the only one."""
        is_first = np.ones(len(self), bool)
        is_first[1:] = (np.diff(self.offsets) != 0) | (np.diff(self.partitions) != 0)
        rows = np.arange(len(self))
        places = rows - np.maximum.accumulate(rows * is_first)
        return np.where(is_first & np.append(is_first[1:], True), -1, places)


def paths_of(fields: Iterable[Field]) -> Iterator[Path]:
    """The paths that `Events` must read. A field named user.id wins over the id in user."""
    for each in fields:
        yield from ((each.name,), each.path)


def is_the_records(field: Field) -> bool:
    """Whether it names a part of the Kafka record, and not of its value."""
    is_header = field.path[0] == "_headers" and len(field.path) > 1
    return is_header or field.path in (("_key",), ("_timestamp",))


def batch_of(events: Events) -> Batch:
    owners, outcomes = events.places()
    partitions, offsets, times = events.records.places()[:, owners]

    def of_the_record(path: Path) -> Values:
        if path == ("_timestamp",):
            return choose(times >= 0, Values.of(times.astype(float)), missing("", len(times)))
        name = ".".join(map(str, path[1:])).encode()
        raw = events.records.headers(name) if name else events.records.keys()
        texts = Coded.of(each_distinct(text_of, raw))[owners]
        kinds = np.array([MISSING if each is None else TEXT for each in raw], np.uint8)[owners]
        return with_numbers_in_text(kinds, np.full(len(kinds), np.nan), texts)

    @cache
    def column(field: Field) -> Values:
        paths = dict.fromkeys([field.path, (field.name,)])
        options = [with_numbers_in_text(*events.column(path)) for path in paths if events.has(path)]
        found = missing(field.name, len(owners))
        for values in options + ([of_the_record(field.path)] if is_the_records(field) else []):
            found = choose(values.is_given, values, found)
        return found

    def is_inherited(field: Field) -> Flags | bool:
        paths = field.path, (field.name,)
        return is_the_records(field) or np.logical_and(*map(events.is_inherited, paths))

    found = column, partitions, offsets, times, outcomes, events.refusals, events.envelopes
    return Batch(*found, is_inherited=is_inherited)


def text_of(data: bytes | None) -> str | None:
    try:
        return None if data is None else data.decode()
    except UnicodeDecodeError:
        return (data or b"").hex()
