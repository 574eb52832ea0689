"""The per-user stage and its keys in one process, with no topics between them."""

import sqlite3
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

from streamci.block.coded import Coded
from streamci.checkpoint.ledger import Ledger
from streamci.config import Stream
from streamci.keys.state import KeyState
from streamci.units.batch import Batch
from streamci.units.experiment import Experiment
from streamci.units.store import Page, Store

_BATCH_ROWS = 100_000


class LocalStage:
    """One experiment's stage, for `fit` and `peek`. It forgets no event, so none is too late."""

    def __init__(self, streams: list[Stream]):
        self._metrics, self._records, self._batch = streams[1:], _Records(), Batch()
        self._store = Store(self._records, Ledger("", 1))
        self.experiment = Experiment(streams[0].name, 0, self._store)
        for metric in self._metrics:
            self.experiment.accounts.number_of(metric)

    def add(self, stream: Stream, keys: Coded, columns: Mapping[str, Any]) -> None:
        if len(keys):
            self._batch.add_rows(
                stream, {n: e for n, e in columns.items() if n != "x"} | {"key": keys}
            )
        if self._batch.rows >= _BATCH_ROWS:
            self._join()

    def finish(self, warnings: Mapping[Stream, list[str]]) -> list[KeyState]:
        self._join()
        states, offsets = dict[str, KeyState](), count()
        texts = {e: list(filter(None, warnings.get(e, ()))) for e in self._metrics}
        metrics = {each.definition: each for each in self._metrics}
        for key, changes in self.experiment.accounts.settle(texts, 0):
            states[key] = KeyState(key, metrics[changes.model])
            states[key].take(changes, next(offsets))
        return [states[key] for key in sorted(states)]

    def close(self) -> None:
        self._records.disk.close()

    def _join(self) -> None:
        batch, self._batch = self._batch, Batch()
        if batch.rows:
            for _ in self.experiment.join(batch, 0):
                pass
            self._records.disk.executemany(
                "REPLACE INTO users VALUES (?, ?)", self._store.pop_written().items()
            )


class _Records:
    """The users' records, in a temporary file so that memory does not grow with them."""

    def __init__(self) -> None:
        self.disk = sqlite3.connect("")
        self.disk.execute("CREATE TABLE users (key PRIMARY KEY, record) WITHOUT ROWID")

    def get_all(self, keys: list[bytes]) -> list[bytes | None]:
        query = f"SELECT key, record FROM users WHERE key IN ({','.join('?' * len(keys))})"
        return list(map(dict(self.disk.execute(query, keys)).get, keys))

    def pages(self, prefix: bytes) -> Iterator[Page]:
        end = prefix[:-1] + bytes([prefix[-1] + 1])
        found = self.disk.execute("SELECT * FROM users WHERE key >= ? AND key < ?", (prefix, end))
        while page := found.fetchmany(1000):
            yield page
