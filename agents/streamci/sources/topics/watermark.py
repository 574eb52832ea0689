"""One scan's place in event time, by which the readers of a topic keep close to each other.

How far a reader may run ahead is counted in bytes of rows. A fixed drift in time would either
throttle a backlog of slow weeks, or fill the memory in a busy minute.
"""

import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from core.arrays import Floats

# A reader that has caught up lets the others' rows pass for so many milliseconds to come. Then
# live rows wait for nobody, while after an outage they wait until every reader is back.
_LEEWAY = 10_000


class Clock:
    def __init__(self, watermark: int):
        self.watermark, self.reached = watermark, 0
        self._floor = 0  # No row is merged at an earlier time than one before it.
        self._is_idle = False
        self._ahead: deque[tuple[float, int]] = deque()  # Each is a block's time and its bytes.

    def order(self, times: NDArray[np.int64]) -> Floats:
        """The times by which a block's events are merged. One from the future counts as now."""
        order = np.clip(times, self._floor, max(self._floor, _now())).astype(float)
        self._floor = self.watermark = self.reached = int(order[-1])
        self._is_idle = False
        return order

    def go_back(self) -> None:
        """The same events will be read again."""
        self._floor = self.watermark = 0

    def rest(self, reached_by_others: int) -> bool:
        """The scan has caught up. Gives whether rows may be waiting for its new watermark."""
        if self._is_idle and reached_by_others < self.watermark - _LEEWAY // 2:
            return False
        is_awaited = reached_by_others > self.watermark
        self._is_idle, self._floor = True, 0
        self.watermark = max(_now(), reached_by_others) + _LEEWAY
        return is_awaited

    def count(self, size: int) -> None:
        """The last block has made rows of so many bytes."""
        self._ahead.append((self.reached, size))

    def bytes_ahead(self, others: float) -> int:
        """Of its rows that are held until the other readers pass their present watermark."""
        while self._ahead and self._ahead[0][0] <= others:
            self._ahead.popleft()
        return 0 if self.reached <= others else sum(size for _, size in self._ahead)


def _now() -> int:
    return int(time.time() * 1000)
