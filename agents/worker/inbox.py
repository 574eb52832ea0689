"""The records of one partition that no checkpoint covers yet, grouped by key."""

import asyncio
from collections import defaultdict
from operator import attrgetter

from agents.worker.faust_internals import Fetch, Record

# Rough costs in bytes. A key's also stands for the time that its checkpoint takes.
_RECORD, _KEY = 200, 1000


def weigh(records: list[Record]) -> int:
    return _RECORD * len(records) + sum(map(len, filter(None, map(attrgetter("value"), records))))


class Inbox:
    """It stops asking for records when it is full, which bounds memory if the output is slow."""

    def __init__(self, position: int, room: int):
        self.position, self.room = position, room
        self.records: defaultdict[bytes | None, list[Record]] = defaultdict(list)
        self.size = 0
        self.latest: int | None = None
        self.out_of_range = False
        self.stirred = asyncio.Event()

    @property
    def is_full(self) -> bool:
        return self.size + _KEY * len(self.records) > self.room

    @property
    def wants(self) -> int | None:
        return None if self.is_full or self.out_of_range else self.position

    def take(self, fetch: Fetch) -> None:
        # Anything else would repeat records or leave a gap. It is fetched again from here.
        if fetch.start != self.position:
            return
        groups = self.records
        for record in fetch.records:
            groups[record.key].append(record)
        self.size += weigh(fetch.records)
        self.position, self.latest, self.out_of_range = fetch.end, fetch.latest, fetch.out_of_range
        if self.is_full or self.out_of_range:
            self.stirred.set()

    def drain(self) -> dict[bytes | None, list[Record]]:
        records, self.records, self.size = self.records, defaultdict(list), 0
        return records
