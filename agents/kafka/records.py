"""From a fetch's bytes to records, with aiokafka's parsers. It overrides private names."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from aiokafka.consumer import fetcher
from aiokafka.errors import KafkaError
from aiokafka.record import default_records, memory_records
from aiokafka.record.util import decode_varint


class Record(Protocol):
    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def offset(self) -> int: ...


class Unreadable(NamedTuple):
    """Ends a fetch's records if the batch after them is damaged."""

    reason: str


def install() -> None:
    """aiokafka's fetcher looks both up by name."""
    fetcher.MemoryRecords, fetcher.PartitionRecords = _Fetched, PartitionRecords


class _Fetched:
    """Keeps the bytes, which the compiled parser does not give back."""

    def __init__(self, data: bytes):
        self.data, batches = data, memory_records.MemoryRecords(data)
        self.has_next, self.next_batch = batches.has_next, batches.next_batch
        self.size_in_bytes = batches.size_in_bytes


class PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    def __init__(self, tp: Any, fetched: _Fetched, aborted: Any, start: int, *settings: Any):
        super().__init__(tp, fetched, aborted, start, *settings)
        self._data, self._rest = fetched.data, (aborted, start, *settings)

    def __iter__(self) -> Iterator[Record | Unreadable]:
        with suppress(Exception):  # each codec has errors of its own
            return iter(list(self._records_iterator))
        # The compiled parser fails on a header whose name is not UTF-8, which Kafka allows.
        again = PartitionRecords(self._tp, _Headless(self._data), *self._rest)
        records: list[Record | Unreadable] = []
        try:
            records.extend(again._records_iterator)
        except Exception as error:
            records.append(Unreadable(str(error) or type(error).__name__))
        self.next_fetch_offset: int = again.next_fetch_offset
        return iter(records)

    def _consumer_record(self, _: Any, record: Record) -> Record:
        """Copying each record into a ConsumerRecord would take as long as parsing it."""
        return record

    def _contains_abort_marker(self, batch: Any) -> bool:
        try:
            return bool(super()._contains_abort_marker(batch))
        except KafkaError:  # compaction can leave a transaction's marker empty
            return False


class _Headless(_Fetched):
    """The same bytes, for a slower parser that passes over the headers."""

    def __init__(self, data: bytes):
        batches = memory_records._MemoryRecordsPy(data)

        def next_batch() -> _HeadlessBatch:
            batch = _HeadlessBatch(batches._next_slice)
            batches._cache_next()
            return batch

        self.data, self.has_next, self.next_batch = data, batches.has_next, next_batch


class _Bare(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None


class _HeadlessBatch(default_records._DefaultRecordBatchPy):  # type: ignore[misc]
    def _read_msg(self) -> _Bare:
        data = self._buffer
        length, start = decode_varint(data, self._pos)
        _, at = decode_varint(data, start + 1)  # the timestamp, after a byte of attributes
        step, at = decode_varint(data, at)
        key_and_value = []
        for _ in range(2):
            size, at = decode_varint(data, at)
            key_and_value.append(None if size < 0 else bytes(data[at : at + size]))
            at += max(0, size)
        self._pos: int = start + length
        return _Bare(self.base_offset + step, *key_and_value)
