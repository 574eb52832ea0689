"""The records of one partition that no checkpoint covers yet, grouped by key."""

import asyncio
from collections import defaultdict
from typing import Any

from agents.kafka.faust_internals import Fetch
from agents.monitoring.progress import Progress

# A key's values and offsets, in turn. One flat list is the cheapest to fill and to keep.
Waiting = list[Any]

_RECORD = 100  # bytes, beside its value
_ROOM_A_KEY = 1000  # caps the keys in a checkpoint, and so its time


def weigh(waiting: Waiting) -> int:
    return _RECORD * len(waiting) // 2 + sum(map(len, filter(None, waiting[::2])))


class Inbox:
    """It stops asking for records when it is full, which bounds memory if the output is slow."""

    def __init__(self, position: int, room: int, progress: Progress):
        self.position, self.room, self._progress = position, room, progress
        self.records: defaultdict[bytes | None, Waiting] = defaultdict(list)
        self.size = 0
        self.fault: str | None = None
        self.stirred = asyncio.Event()

    @property
    def is_full(self) -> bool:
        return max(self.size, _ROOM_A_KEY * len(self.records)) > self.room

    @property
    def wants(self) -> int | None:
        return None if self.is_full or self.fault else self.position

    def take(self, fetch: Fetch) -> None:
        # Anything else would repeat records or leave a gap. It is fetched again from here.
        if fetch.start != self.position:
            return
        groups, size = self.records, _RECORD * len(fetch.records)
        for record in fetch.records:
            waiting, value = groups[record.key], record.value
            waiting.append(value)
            waiting.append(record.offset)
            if value:
                size += len(value)
        self.size += size
        self.position, self.fault = fetch.end, fetch.fault
        if fetch.ends:
            self._progress.hear(fetch.ends)
        if self.is_full or self.fault:
            self.stirred.set()

    def drain(self) -> dict[bytes | None, Waiting]:
        records, self.records, self.size = self.records, defaultdict(list), 0
        return records
