"""The newest events of a topic, for a look at it. It joins no group and writes nothing."""

import asyncio
from contextlib import aclosing

import numpy as np

from streamci.block import Records
from streamci.errors import StreamciError
from streamci.kafka.brokers import Brokers
from streamci.kafka.fetcher import EARLIEST, LATEST, Fetcher
from streamci.kafka.records import FETCH_BYTES, Fetch

_SECONDS = 60
_BYTE_BUDGET = 256 << 20


class _Part:
    """A partition from one offset to another."""

    def __init__(self, number: int, start: int, end: int, budget: int, records: Records):
        self._number, self._position, self._end = number, start, end
        self._budget, self._records = budget, records
        self.fetch_bytes = min(budget, FETCH_BYTES)

    @property
    def wants(self) -> int | None:
        return self._position if self._position < self._end and self._budget > 0 else None

    def take(self, fetch: Fetch) -> None:
        self._records.extend(fetch.records, 0, len(fetch.records), self._number)
        self._position, self._budget = fetch.end, self._budget - fetch.records.size
        self._end = min(self._end, fetch.ends.stable if fetch.ends and not fetch.fault else 0)


async def sample(brokers: Brokers, name: str, count: int) -> Records:
    """The newest events in time order. Where compaction has left gaps, it reaches further back."""
    try:
        async with asyncio.timeout(_SECONDS), aclosing(Fetcher(brokers, [name])) as fetcher:
            numbers = range(topic.partitions if (topic := await fetcher.topic(name)) else 0)
            ends = [await fetcher.offsets_at(name, numbers, each) for each in (EARLIEST, LATEST)]
            spans = list(zip(*ends, strict=True))
            reach = count / max(1, sum(end - first for first, end in spans))
            while True:
                records = await _read(fetcher, name, spans, min(reach, 1))
                if reach >= 1 or len(records) > count / 4 or records.size > _BYTE_BUDGET / 4:
                    break
                reach *= 4
    except TimeoutError:
        raise StreamciError(f"Kafka gave no sample of {name} within {_SECONDS} s.") from None
    return records.pick(np.lexsort(records.places()[[0, 2]])[-count:])


async def _read(fetcher: Fetcher, name: str, spans: list[tuple[int, int]], share: float) -> Records:
    records, parts = Records(), list[_Part]()
    for number, (first, end) in enumerate(spans):
        start = int(end - share * (end - first))
        parts.append(_Part(number, start, end, _BYTE_BUDGET // len(spans), records))
        fetcher.add(parts[-1], (name, number))
    fetching = asyncio.create_task(fetcher.run())
    try:
        while any(part.wants is not None for part in parts):
            if (await asyncio.wait([fetching], timeout=0.02))[0]:
                fetching.result()
    finally:
        fetching.cancel()
        for part in parts:
            fetcher.remove(part)
    return records
