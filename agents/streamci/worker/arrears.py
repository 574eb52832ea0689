"""Updates that are put off while a worker works through a backlog.

To report a key costs as much as a hundred rows do, or thousands with a window or a lift. Its state
is stored all the same, and the ledger tells a partition's next owner to report every key, so no
update is lost.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

_SHARE = 0.1  # Under a backlog, these updates get so much of a worker's time.
_LONGEST = 5  # A checkpoint gets that share of at most so many seconds.


class Arrears:
    def __init__(self, has_backlog: Callable[[], bool], partitions: int):
        self._has_backlog, self._share = has_backlog, _SHARE / partitions
        self.keys: dict[bytes, None] = {}  # Those that have waited longest come first.
        self.chosen: set[bytes] = set()  # It is their turn in the open checkpoint.
        self._spare = 0  # That has time for so many others.
        self._cost, self._counted = 0.002, -math.inf  # An update has lately taken so many seconds.

    def begin(self) -> None:
        now = time.monotonic()
        seconds, self._counted = self._share * min(now - self._counted, _LONGEST), now
        count = 1 + int(seconds / self._cost) if self._has_backlog() else sys.maxsize
        self.chosen = set(islice(self.keys, count))
        self.keys = {key: None for key in self.keys if key not in self.chosen}
        self._spare = count - len(self.chosen)

    def allows(self, key: bytes) -> bool:
        """If not, the key waits for its turn."""
        if key in self.chosen:
            return True
        self._spare -= 1
        if self._spare < 0:
            self.keys.setdefault(key)
        else:
            self.keys.pop(key, None)
        return self._spare >= 0

    @contextmanager
    def paying(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._cost += (time.monotonic() - started - self._cost) / 20
