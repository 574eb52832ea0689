"""Each key's latest update and a thinned history, in a temporary file so that memory is bounded.

A key that arrives on several input partitions has a part for each, as their offsets do not compare.
"""

import math
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from streamci.view.updates import Update, decode, encode, rank

MOST_POINTS = 48  # in one key's history; thinning leaves about half
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA cache_size = -32000;  -- in KiB
PRAGMA temp_store = FILE;
CREATE TABLE parts (
    id INTEGER PRIMARY KEY, key, source, partition, time, points, gap, last_point, body,
    UNIQUE (key, source)
);
CREATE TABLE history (part, n, body, UNIQUE (part, n));
-- What the list shows. It has no bodies, so that a search reads little.
CREATE TABLE keys (
    rank, key, words, model, status, n, withheld, time, part, PRIMARY KEY (rank, key)
) WITHOUT ROWID;
-- Where a comparison is sorted.
CREATE TABLE compared (part, status, estimate, side, against);
"""


class Arrival(NamedTuple):
    update: Update
    partition: int  # of the interval topic
    time: float


class _Spacing(NamedTuple):
    """A history's points lie at least `gap` apart in log n, which is the axis of its plot."""

    points: int = 0
    gap: float = 0.0
    last_point: int = 0

    def admits(self, n: int) -> bool:
        return n > self.last_point * math.exp(self.gap)


class _Part(NamedTuple):
    id: int
    arrival: Arrival
    spacing: _Spacing


class Store:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._disk = _new_file()

    @contextmanager
    def open(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            yield self._disk

    def clear(self) -> None:
        with self._lock:
            self._disk.close()
            self._disk = _new_file()

    def add(self, arrivals: Iterable[Arrival]) -> None:
        with self._lock, self._disk:
            for arrival in arrivals:
                self._add(arrival)

    def _add(self, arrival: Arrival) -> None:
        update = arrival.update
        source, parts = update.source.partition if update.source else -1, self._parts(update.key)
        before = parts.get(source)
        if before and _is_older(arrival, before.arrival):
            return
        spacing = self._remember(before, update) if before else _Spacing()
        row = update.key, source, arrival.partition, arrival.time, *spacing, encode(update)
        written = self._disk.execute(
            "REPLACE INTO parts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (before and before.id, *row)
        )
        parts[source] = _Part(written.lastrowid or 0, arrival, spacing)
        self._list(update.key, parts.values())

    def _parts(self, key: str) -> dict[int, _Part]:
        rows = self._disk.execute(
            "SELECT source, id, body, partition, time, points, gap, last_point FROM parts "
            "WHERE key = ?",
            (key,),
        )
        return {
            source: _Part(number, Arrival(decode(body), partition, time), _Spacing(*spacing))
            for source, number, body, partition, time, *spacing in rows
        }

    def _remember(self, before: _Part, update: Update) -> _Spacing:
        """Move the update that is being replaced into the history, if it has a place there."""
        earlier, spacing = before.arrival.update, before.spacing
        if update.status == "deleted" or not update.continues(earlier):
            self._disk.execute("DELETE FROM history WHERE part = ?", (before.id,))
            return _Spacing()
        if update.n == earlier.n or not spacing.admits(earlier.n):
            return spacing
        row = before.id, earlier.n, encode(earlier)
        self._disk.execute("INSERT INTO history VALUES (?, ?, ?)", row)
        if spacing.points < MOST_POINTS:
            return _Spacing(spacing.points + 1, spacing.gap, earlier.n)
        return self._thin(before.id)

    def _thin(self, part: int) -> _Spacing:
        query = "SELECT n FROM history WHERE part = ? ORDER BY n"
        counts = [n for (n,) in self._disk.execute(query, (part,))]
        spacing = _Spacing(gap=math.log(counts[-1] / counts[0]) / (MOST_POINTS // 2))
        for n in counts:
            if spacing.admits(n):
                spacing = _Spacing(spacing.points + 1, spacing.gap, n)
            else:
                self._disk.execute("DELETE FROM history WHERE part = ? AND n = ?", (part, n))
        return spacing

    def _list(self, key: str, parts: Iterable[_Part]) -> None:
        # A deleted part is kept, or an older update from a slower partition would revive it.
        live = [part for part in parts if part.arrival.update.status != "deleted"]
        if not live:
            self._disk.execute("DELETE FROM keys WHERE rank = ? AND key = ?", (rank(key), key))
            return
        part = max(live, key=lambda each: each.arrival.time)
        # Each part can give one `ok` update before the workers hear of each other.
        update = part.arrival.update.as_split() if len(live) > 1 else part.arrival.update
        withheld = sum(each.status != "ok" for _, each in update.intervals())
        names = rank(key), key, f"{key} {update.model}".lower(), update.model
        self._disk.execute(
            "REPLACE INTO keys VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*names, update.status, update.n, withheld, part.arrival.time, part.id),
        )


def _new_file() -> sqlite3.Connection:
    """SQLite unlinks it at once, so nothing is left however the process ends."""
    disk = sqlite3.connect("", check_same_thread=False)
    disk.executescript(_SCHEMA)
    return disk


def _is_older(arrival: Arrival, held: Arrival) -> bool:
    """A partition is in order. But a topic that gains partitions moves keys between them."""
    ours, theirs = arrival.update.source, held.update.source
    if arrival.partition == held.partition or not (ours and theirs):
        return False
    return (ours.offset, arrival.time) < (theirs.offset, held.time)
