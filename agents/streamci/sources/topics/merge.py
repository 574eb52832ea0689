"""Some partitions of a topic as one stream, close to the order of their timestamps."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamci.block import Records
from streamci.kafka.records import FETCH_BYTES, Fetch
from streamci.monitoring.progress import Progress

BLOCK = 16_384  # At most so many events are mapped at once.
_BYTE_BUDGET = 72 << 20  # The queues of a worker share it, and stop fetching at three times it.
_PATIENCE = 30  # For so many seconds, all wait for a partition whose leader does not answer.


@dataclass
class Usage:
    """What some queues have, which are those of one merge or those of a whole worker."""

    queues: int = 0
    size: int = 0


class Queue:
    """One partition's records that are fetched and not yet released."""

    def __init__(self, position: int, merge: Usage, worker: Usage, stir: Callable[[], None]):
        self.position = position  # This is the next offset to fetch.
        self._merge, self._worker, self._stir = merge, worker, stir
        self.progress, self.has_answered = Progress(), False
        self.progress.position = position
        self.fault: str | None = None
        self.times = np.empty(0, np.int64)
        self._parts: deque[tuple[Records, int]] = deque()  # Each has its size beside it.
        self._taken = self.size = 0  # So many records of the first part have been released.
        self._waited_since = time.monotonic()

    @property
    def wants(self) -> int | None:
        merge, share = self._merge, _BYTE_BUDGET // self._worker.queues
        is_full = len(self.times) > max(64, BLOCK // merge.queues) or self.size > share
        return None if is_full or merge.size > 3 * share * merge.queues else self.position

    @property
    def fetch_bytes(self) -> int:
        return min(FETCH_BYTES, _BYTE_BUDGET // self._worker.queues)

    @property
    def is_behind(self) -> bool:
        """Whether older events than the others have may yet come from it."""
        ends = self.progress.ends
        is_silent = self.wants is not None and time.monotonic() > self._waited_since + _PATIENCE
        return not is_silent and (ends is None or self.position < ends.stable)

    @property
    def released(self) -> int:
        """The offset before which all is released."""
        return self._parts[0][0][self._taken][0] if self._parts else self.position

    def take(self, fetch: Fetch) -> None:
        if fetch.start != self.position:
            return
        self.position, self.fault = fetch.end, fetch.fault
        if fetch.records:
            self._parts.append((fetch.records, size := fetch.records.size))
            self._grow(size)
            self.times = np.concatenate([self.times, fetch.records.places()[2]])
            self._stir()
        if fetch.ends and not fetch.fault:
            self.progress.hear(fetch.ends)
            self._waited_since, self.has_answered = time.monotonic(), True
            # A backlog starts with a full queue, and lasts until all has been released.
            if self.wants is None or self.is_drained:
                self.progress.keep_up(self.is_drained)

    def release(self, count: int, into: Records, partition: int) -> None:
        if self.wants is None:
            self._waited_since = time.monotonic()
        self.times = self.times[count:]
        while count:
            part = self._parts[0][0]
            stop = min(len(part), self._taken + count)
            into.extend(part, self._taken, stop, partition)
            count, self._taken = count - (stop - self._taken), stop
            if stop == len(part):
                self._taken = 0
                self._grow(-self._parts.popleft()[1])
        self.progress.keep_up(self.is_drained)

    @property
    def is_drained(self) -> bool:
        return not (len(self.times) or self.is_behind)

    def _grow(self, size: int) -> None:
        self.size += size
        self._merge.size += size


class Merge:
    """`stir` is called when records have come."""

    def __init__(self, worker: Usage, stir: Callable[[], None] = lambda: None):
        self.queues: dict[int, Queue] = {}
        self._own, self._worker, self._stir = Usage(), worker, stir

    def add(self, partition: int, position: int) -> Queue:
        self._own.queues += 1
        self._worker.queues += 1
        queue = self.queues[partition] = Queue(position, self._own, self._worker, self._stir)
        self.queues = dict(sorted(self.queues.items()))
        return queue

    def remove(self, partition: int) -> Queue:
        self._own.queues -= 1
        self._worker.queues -= 1
        self._own.size -= self.queues[partition].size
        return self.queues.pop(partition)

    @property
    def is_caught_up(self) -> bool:
        return all(each.is_drained for each in self.queues.values())

    @property
    def is_filling(self) -> bool:
        """Whether events trickle in, so that every queue would take more and has no backlog."""
        queues = self.queues.values()
        return all(e.wants is not None and e.progress.behind_since is None for e in queues)

    def release(self, most: int) -> tuple[Records, NDArray[np.int64]]:
        """The next block, in which each partition keeps its own order, and the times of that order.

        A queue's n-th record is given its n-th smallest timestamp, so that one from a wrong clock
        neither holds back its partition nor hurries it. Such ones gather at the end, which is why
        the last quarter of a queue sets no bound.
        """
        queues, block = self.queues.values(), Records()
        behind = [each for each in queues if each.is_behind]
        if any(e.wants is not None for e in behind) or not any(len(e.times) for e in queues):
            return block, np.empty(0, np.int64)
        times = {each: np.sort(each.times[: 2 * BLOCK], kind="stable") for each in queues}
        bounds = [times[each][len(times[each]) * 3 // 4] for each in behind if len(each.times)]
        merged = np.concatenate(list(times.values()))
        order = np.argsort(merged, kind="stable")[: min(most, BLOCK)]
        if bounds:
            order = order[merged[order] <= min(bounds)]
        owners = np.repeat(np.arange(len(queues)), list(map(len, times.values())))
        counts = np.bincount(owners[order], minlength=len(queues)).tolist()
        for (partition, queue), count in zip(self.queues.items(), counts, strict=True):
            queue.release(count, block, partition)
        # The block has them by partition, as `merged` had.
        is_released = np.zeros(len(merged), bool)
        is_released[order] = True
        return block.pick(np.cumsum(is_released)[order] - 1), merged[order]
