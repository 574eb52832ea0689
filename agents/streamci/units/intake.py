"""One partition of the units topic, from its fetch until the stage takes it."""

from collections import deque
from collections.abc import Callable

import msgspec

from streamci.kafka.records import FETCH_BYTES, Fetch, TopicPartition
from streamci.monitoring.progress import Progress
from streamci.notices import notice
from streamci.units.batch import Batch
from streamci.units.messages import DROP, Drop


class Intake:
    """It stops asking for records when it has its budget of bytes."""

    def __init__(self, place: TopicPartition, position: int, budget: int, stir: Callable[[], None]):
        self.place, self._next, self._budget, self._stir = place, position, budget, stir
        self.fetch_bytes = min(FETCH_BYTES, budget // 2)
        self.progress, self.size = Progress(), 0
        self.progress.position = position
        self.fault: str | None = None
        self._records: deque[tuple[int, bytes | None, bytes]] = deque()

    @property
    def wants(self) -> int | None:
        return None if self.is_full else self._next

    @property
    def is_full(self) -> bool:
        return self.size > self._budget

    @property
    def position(self) -> int:
        """The offset before which every record has been drained."""
        return self._records[0][0] if self._records else self._next

    def take(self, fetch: Fetch) -> None:
        if fetch.start != self._next:
            return
        for offset, key, value in fetch.records:
            self._records.append((offset, key, value or b""))
            self.size += 100 + len(value or b"")
        self._next, self.fault = fetch.end, fetch.fault
        if fetch.ends and not fetch.fault:
            self.progress.keep_up(fetch.end >= fetch.ends.stable)
            self.progress.hear(fetch.ends)
        if self.is_full:
            self._stir()

    def drain(self, most_rows: int) -> tuple[list[Drop], Batch]:
        """A drop that comes after some rows waits for the next batch."""
        drops, batch = [], Batch()
        while self._records and batch.rows < most_rows:
            if batch.rows and self._records[0][1] == DROP:
                break
            offset, key, value = self._records.popleft()
            self.size -= 100 + len(value)
            try:
                if key == DROP:
                    drops.append(msgspec.json.decode(value, type=Drop))
                else:
                    batch.add(value)
            except ValueError as error:
                where = f"offset {offset} of partition {self.place[1]} of {self.place[0]}"
                notice(
                    self.place, f"No worker wrote the message at {where} ({error}). It is skipped."
                )
        return drops, batch
