"""Each key's latest update and a thinned history, in a temporary file so that memory is bounded.

A key that arrives on several input partitions has a part for each, as their offsets do not compare.
"""

import math
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

from msgspec import Struct, msgpack

from streamci.view.updates import Update, folded, rank

MOST_POINTS = 48  # in one key's history; thinning leaves about half
_BATCH = 500  # So many keys are looked up at once. An older SQLite allows only 999 parameters.
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA page_size = 16384;
PRAGMA cache_size = -32000;  -- in KiB
PRAGMA temp_store = FILE;
CREATE TABLE readings (id INTEGER PRIMARY KEY, part, place, body);
CREATE INDEX histories ON readings (part);
-- A deleted key stays, with no status, or an older update from a slower partition would revive it.
CREATE TABLE keys (
    rank, key, words, model, status, state, verdict, warned, experiment, n, time, part, reading,
    parts,
    PRIMARY KEY (rank, key)
) WITHOUT ROWID;
CREATE INDEX experiments ON keys (experiment) WHERE experiment NOT NULL;
"""


class Arrival(NamedTuple):
    update: Update
    body: bytes  # the message that it was read from
    partition: int  # of the interval topic
    time: float


class _Part(Struct, array_like=True, gc=False):
    """What is needed of the latest update, which would take longer to decode again."""

    id: int
    reading: int = 0
    partition: int = 0
    offset: int = -1
    time: float = 0.0
    fit: int = 0
    model: str = ""
    status: str = "deleted"
    n: int = 0
    # These are its state, its verdict, whether it has warnings, and its experiment.
    listed: tuple[str, str | None, bool, str | None] = "", None, False, None
    # An update's place is its event time, or else the log of its rows. The history's points lie
    # more than `gap` apart.
    place: float = -math.inf
    points: int = 0
    gap: float = 0.0
    last_point: float = -math.inf

    def admit(self, place: float) -> bool:
        if is_due := place > self.last_point + self.gap:
            self.points, self.last_point = self.points + 1, place
        return is_due


_decode_parts = msgpack.Decoder(dict[int, _Part]).decode


class Store:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._disk = _new_file()
        self._part_count = 0

    @contextmanager
    def open(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            yield self._disk

    def clear(self) -> None:
        with self._lock:
            self._disk.close()
            self._disk = _new_file()

    def add(self, arrivals: Iterable[Arrival]) -> None:
        rest = iter(arrivals)
        while batch := list(islice(rest, _BATCH)):
            self._add_batch(batch)

    def _add_batch(self, arrivals: list[Arrival]) -> None:
        ranks = {each.update.key: rank(each.update.key) for each in arrivals}
        with self._lock, self._disk:
            held = self._disk.execute(
                f"SELECT key, parts FROM keys WHERE rank IN ({','.join('?' * len(ranks))})",
                list(ranks.values()),
            )
            keys = {key: _decode_parts(parts) for key, parts in held if key in ranks}
            for arrival in arrivals:
                self._add(arrival, keys.setdefault(arrival.update.key, {}))
            self._disk.executemany(
                "REPLACE INTO keys VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [(ranks[key], key, *_listed(key, parts)) for key, parts in keys.items()],
            )

    def _add(self, arrival: Arrival, parts: dict[int, _Part]) -> None:
        source = arrival.update.source
        number, offset = (source.partition, source.offset) if source else (-1, -1)
        if not (part := parts.get(number)):
            self._part_count += 1
            part = parts[number] = _Part(self._part_count)
        # A partition is in order. But a topic that gains partitions moves keys between them.
        is_older = (offset, arrival.time) < (part.offset, part.time)
        if is_older and part.reading and arrival.partition != part.partition:
            return
        self._record(part, arrival)
        part.partition, part.offset, part.time = arrival.partition, offset, arrival.time

    def _record(self, part: _Part, arrival: Arrival) -> None:
        """The reading before this one stays as history, if it has a place there."""
        update, body = arrival.update, arrival.body
        place = math.log(update.n) if update.n > 0 else -math.inf
        if update.time:  # One wrong clock must not end the history.
            place = min(update.time.last.timestamp(), arrival.time)
        fit, has_shrunk = update.fit(), update.n < part.n and not update.window
        if update.status == "deleted" or has_shrunk or fit != part.fit:
            if part.reading:
                self._disk.execute("DELETE FROM readings WHERE part = ?", (part.id,))
            part.reading, part.points, part.gap, part.last_point = 0, 0, 0.0, -math.inf
        elif place > part.place and part.admit(part.place):
            part.reading = 0
            if part.points > MOST_POINTS:
                self._thin(part)
        if part.reading:
            row = place, body, part.reading
            self._disk.execute("UPDATE readings SET place = ?, body = ? WHERE id = ?", row)
        else:
            added = self._disk.execute(
                "INSERT INTO readings VALUES (NULL, ?, ?, ?)", (part.id, place, body)
            )
            part.reading = added.lastrowid or 0
        part.fit, part.model, part.status, part.n = fit, update.model, update.status, update.n
        verdict, part.place = update.gate.verdict if update.gate else None, place
        part.listed = update.state(), verdict, bool(update.warnings), update.experiment()

    def _thin(self, part: _Part) -> None:
        query = "SELECT place, id FROM readings WHERE part = ? ORDER BY place"
        points = self._disk.execute(query, (part.id,)).fetchall()
        part.points, part.last_point = 0, -math.inf
        part.gap = (points[-1][0] - points[0][0]) / (MOST_POINTS // 2)
        dropped = [(reading,) for place, reading in points if not part.admit(place)]
        self._disk.executemany("DELETE FROM readings WHERE id = ?", dropped)


def _listed(key: str, parts: dict[int, _Part]) -> tuple[Any, ...]:
    """The key's row in the table of keys, from its words on."""
    live = [part for part in parts.values() if part.status != "deleted"]
    part = live[0] if len(live) == 1 else max(live or parts.values(), key=lambda each: each.time)
    # Each part can give one `ok` update before the workers hear of each other.
    status = "split" if len(live) > 1 else part.status if live else None
    listed = ("split", None, *part.listed[2:]) if len(live) > 1 else part.listed
    start = folded(f" {key} {part.model}"), part.model, status
    return *start, *listed, part.n, part.time, part.id, part.reading, msgpack.encode(parts)


def _new_file() -> sqlite3.Connection:
    """SQLite unlinks it at once, so nothing is left however the process ends."""
    disk = sqlite3.connect("", check_same_thread=False)
    disk.executescript(_SCHEMA)
    return disk
