"""The local copy of one changelog partition, in the Faust table's RocksDB store."""

import asyncio
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import faust
from faust.types import TP
from rocksdict import WriteBatch

from streamci.errors import Interrupted, StreamciError
from streamci.kafka import faust_internals
from streamci.kafka.cluster import Topic
from streamci.kafka.records import FETCH_BYTES, Fetch, TopicPartition
from streamci.monitoring.progress import Progress

_MARK = b"\xffposition"  # local only: the changelog's ID, and the offset up to which it is copied
_LARGEST_BATCH = 128 << 20
WRITE_BUFFER = 8 << 20


class Replica:
    """It is only a cache. If it may be wrong, it is wiped and copied again."""

    fetch_bytes = FETCH_BYTES

    def __init__(
        self, table: faust.Table, changelog: Topic, place: TopicPartition, progress: Progress
    ):
        self._table, self._changelog, self._progress = table, changelog, progress
        self._tp, self.topic = TP(*place), place[0]
        self._batch = WriteBatch(raw_mode=True)
        self._failure: Exception | None = None
        self.wants: int | None = None
        self.is_fresh = False  # whether all of it was just read from the changelog

    async def catch_up(self, forever: bool = False) -> None:
        name, partition = self._tp
        self._progress.doing = f"asking where {name} ends"
        fetcher = self._table.app.fetcher
        first, end = await fetcher.offsets(self._tp)
        with self._guard():
            self._store = faust_internals.open_store(self._table, partition)
            topic_id, _, position = (self._store.get(_MARK) or b"").decode().partition(" ")
        self.is_fresh = topic_id != self._changelog.id or not first <= int(position) <= end
        if self.is_fresh:
            self.wipe()
            with self._guard():
                self._store = faust_internals.open_store(self._table, partition)
        self.wants = first if self.is_fresh else int(position)
        fetcher.add(self, self._tp)
        try:
            while self.wants is not None and (forever or self.wants < end):
                await asyncio.sleep(1 if forever else 0.02)
        finally:
            fetcher.remove(self)
        if self._failure:
            raise self._failure

    def take(self, fetch: Fetch) -> None:
        if fetch.start != self.wants:  # it was under way when the copy was wiped
            return
        try:
            if fetch.fault:
                raise Interrupted(fetch.fault)
            if ends := fetch.ends:
                held = fetch.end == ends.stable < ends.latest
                doing = "waiting for a transaction that is open in" if held else "reading"
                self._progress.doing = f"{doing} {self._tp.topic} at offset {fetch.end}"
            if fetch.end != fetch.start:
                for _, key, state in fetch.records:
                    self.put(key or b"", state)
                self.write(fetch.end)
            self.wants = fetch.end
        except (Interrupted, StreamciError) as failure:
            self.wants, self._failure = None, failure

    def get(self, key: bytes) -> bytes | None:
        try:
            state: bytes | None = self._store.get(key)
        except Exception as error:
            raise self._fault(error) from None
        return state

    def get_all(self, keys: list[bytes]) -> list[bytes | None]:
        with self._guard():
            return list(self._store.get(keys) or ())  # type: ignore[arg-type]

    def pages(self, prefix: bytes = b"") -> Iterator[list[tuple[bytes, bytes]]]:
        """The records with this prefix. No cursor stays open, so each page is current."""
        start = prefix
        while page := self._page(start, prefix):
            yield page
            start = page[-1][0] + b"\0"

    def _page(self, start: bytes, prefix: bytes) -> list[tuple[bytes, bytes]]:
        page, size = [], 0
        with self._guard():
            for key, state in self._store.items(from_key=start):
                assert isinstance(key, bytes)
                if key >= b"\xff" or size > 256 << 10 or not key.startswith(prefix):
                    break
                page.append((key, state))
                size += len(state)
        return page

    def put(self, key: bytes, state: bytes | None) -> None:
        """Note a change for the next `write`."""
        if state is None:
            self._batch.delete(key)
        else:
            self._batch.put(key, state)
        # Writing early bounds memory. Should the checkpoint then fail, the ledger will not match.
        if self._batch.size_in_bytes() > _LARGEST_BATCH:
            self._flush()

    def write(self, position: int) -> None:
        self._batch.put(_MARK, f"{self._changelog.id} {position}".encode())
        self._flush()

    def _flush(self) -> None:
        batch, self._batch = self._batch, WriteBatch(raw_mode=True)
        is_large = batch.size_in_bytes() > WRITE_BUFFER
        with self._guard():
            self._store.write(batch)
            if is_large:  # RocksDB would hold all of it in memory until the next write
                self._store.flush(wait=False)

    def close(self) -> None:
        faust_internals.close_store(self._table, self._tp.partition)

    def wipe(self) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(faust_internals.close_store(self._table, self._tp.partition))

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # RocksDB's errors have no class of their own
            raise self._fault(error) from None

    def _fault(self, error: Exception) -> Exception:
        if "IO error" in str(error) and "No such file" not in str(error):
            return StreamciError(
                f"Cannot use the data folder: {error}. Free some space or give another "
                "--data-dir. Kafka has every model."
            )
        self.wipe()
        return Interrupted(f"its local copy is damaged, and is read again: {error}")
