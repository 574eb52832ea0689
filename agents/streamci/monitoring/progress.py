"""Whether a partition gets anywhere. It outlasts the attempts to serve the partition."""

import math
import time

import numpy as np

from core.arrays import Floats
from streamci.kafka.metadata import Ends


class Progress:
    def __init__(self) -> None:
        self.doing = "starting"  # for the log, should it get no further
        self.position = 0  # of the last checkpoint
        self.behind_since: float | None = None  # It has had a backlog since then.
        self.ends: Ends | None = None
        self.held_seconds = 0.0  # for which one transaction has been seen to hold input back
        self.read_at = -math.inf  # All that the partition had then, by the wall clock, is done.
        self._awaited: tuple[int, float] | None = None  # This is an end, and when it was heard of.
        self._moved = self._unblocked = self._started = time.monotonic()

    def hear(self, ends: Ends) -> None:
        """Having nothing to do counts as progress only on the leader's word."""
        now = time.monotonic()
        if ends.stable <= self.position:
            self._moved = now
        if not (self.ends and self.held_back and self.ends.stable == ends.stable):
            self._unblocked = now
        self.ends, self.held_seconds = ends, now - self._unblocked
        self._awaited = self._awaited or (ends.stable, time.time())
        self.commit(self.position)

    def keep_up(self, is_at_end: bool) -> None:
        self.behind_since = None if is_at_end else self.behind_since or time.monotonic()

    def commit(self, position: int) -> None:
        if position > self.position:
            self.position, self._moved = position, time.monotonic()
        if self._awaited and self._awaited[0] <= position:
            self.read_at, self._awaited = self._awaited[1], None

    def excuse(self) -> None:
        """Count this moment as progress, as it only waits for others that are making some."""
        self._moved = time.monotonic()

    def why_held(self, topic: str, number: int, is_ours: bool = False) -> str:
        whose, remedy = (
            "A producer's transaction",
            "Find it with kafka-transactions.sh describe-producers",
        )
        if is_ours:
            whose = "A checkpoint of our own"
            remedy = "Its worker is stuck or gone: see the other workers' logs, and their readiness"
        return (
            f"{whose}, open at offset {self.ends and self.ends.stable} of partition {number} of "
            f"{topic}, has held back {self.held_back:,} messages for {self.held_seconds:.0f} s. "
            f"{remedy}."
        )

    @property
    def stalled_seconds(self) -> float:
        return time.monotonic() - self._moved

    @property
    def behind_seconds(self) -> float:
        return time.time() - self.read_at if self.read_at > 0 else time.monotonic() - self._started

    @property
    def lag(self) -> int:
        return max(0, self.ends.latest - self.position) if self.ends else 0

    @property
    def is_catching_up(self) -> bool:
        """Whether it makes progress, but has been behind for longer than a busy moment lasts."""
        is_behind = self.behind_since is not None and time.monotonic() > self.behind_since + 2
        return is_behind and self.stalled_seconds < 30

    @property
    def held_back(self) -> int:
        return self.ends.latest - self.ends.stable if self.ends else 0


class TopicProgress(Progress):
    """Whether one model's rows come to a partition from all the partitions of its topic."""

    def __init__(self) -> None:
        super().__init__()
        self._positions, self._moves = np.zeros(0), np.zeros(0)
        self._goal: tuple[Floats, float] | None = None  # These are ends, and when they were asked.

    def compare(self, positions: list[int], ends: list[int], asked: float) -> None:
        """The topic had these ends at the time `asked`, by the wall clock."""
        if not (count := len(ends)):
            return
        now, found = time.monotonic(), np.array([*positions, *[0] * count][:count], float)
        if len(self._positions) != count:
            self._positions, self._moves, self._goal = found, np.full(count, self._moved), None
        self._moves[(found >= ends) | (found > self._positions)] = now
        self._positions, self._moved = found, self._moves.min()
        for goal, then in filter(None, [self._goal, latest := (np.array(ends, float), asked)]):
            if (found >= goal).all():
                self.read_at, self._goal = then, None
        self._goal = self._goal or (latest if self.read_at < asked else None)
