"""Reading the interval topic into the store for ever, and knowing how current that is."""

import sqlite3
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

from confluent_kafka import OFFSET_END, KafkaException, Message

from streamci.errors import StreamciError, Unreachable
from streamci.kafka.cluster import Cluster, Topic
from streamci.kafka.connection import Connection
from streamci.kafka.reader import Gap, Offsets, Reader
from streamci.kafka.topics import same_topic
from streamci.notices import notice
from streamci.view import updates
from streamci.view.store import Arrival, Store

_ASK_EVERY = 1  # seconds between questions about the topic and its ends
_PATIENCE = 5  # seconds of silence, or of lag, before the page says so
_BATCH = 200  # messages held at once


class Feed:
    """`run` has a thread to itself. `health` goes by the clock, as that thread may be stuck."""

    def __init__(self, connection: Connection, since: float | None = None):
        """From the topic's start, or from a time."""
        self.store = Store()
        self.unread = 0  # messages, roughly
        self._connection, self._since = connection, since
        self._name = connection.topics.intervals
        self._topic: Topic | None = None
        self._reached: Offsets = {}  # the next offset of each partition
        self._updates = self._foreign = 0  # messages read
        self._heard = time.monotonic()  # when Kafka last answered
        self._current: float | None = None  # when the topic last ended where we have read to
        self._fault: str | None = None
        self._has_answered = False

    @property
    def has_news(self) -> bool:
        return self._current is not None and self._updates > 0

    def health(self) -> dict[str, Any]:
        now, fault, current = time.monotonic(), self._fault, self._current
        if fault or now - self._heard > _PATIENCE:
            state = "away"
        elif self._has_answered and not self._topic:
            state = "absent"
        else:
            state = "behind" if current is None or now - current > _PATIENCE else "live"
        return {
            "state": state,
            "fault": fault,
            "age": None if current is None else now - current,
            "topic": self._name,
            "foreign": self._foreign,
            "now": time.time(),
        }

    def run(self, until: Callable[[], bool]) -> None:
        """Raises only what waiting cannot mend: a refusal at the start, or a full disk."""
        while not until():
            try:
                self._follow(Cluster(self._connection), until)
            except (KafkaException, Unreachable):
                self._fail(f"Kafka at {self._connection.broker} does not answer.")
            except StreamciError as error:
                if self._current is None:
                    raise
                self._fail(str(error))  # a password may be in the middle of its rotation
            except sqlite3.OperationalError as error:
                raise StreamciError(
                    f"Cannot keep the updates in a temporary file ({error}). Set TMPDIR to a "
                    "folder with more room."
                ) from None

    def _fail(self, fault: str) -> None:
        self._fault = fault
        notice(fault, f"{fault} Trying again.")
        time.sleep(_ASK_EVERY)

    def _follow(self, cluster: Cluster, until: Callable[[], bool]) -> None:
        while not until():
            topic = cluster.describe(self._name)
            if not (self._topic and same_topic(self._topic, topic)):
                self._forget()
            self._topic, self._has_answered = topic, True
            if topic:
                self._read(topic, lambda: until() or cluster.describe(self._name) != self._topic)
            else:
                self._heard, self._fault = time.monotonic(), None
                notice(
                    "absent", f"There is no topic {self._name}. Waiting for a worker to make it."
                )
                time.sleep(_ASK_EVERY)

    def _forget(self) -> None:
        self._current, self._reached = None, {}
        self._updates = self._foreign = self.unread = 0
        self.store.clear()

    def _read(self, topic: Topic, until: Callable[[], bool]) -> None:
        """It also ends if the topic no longer has the place that we have read to."""
        # A gap must not be skipped, as it could hide a key's deletion.
        reader = Reader(self._connection, self._name, topic.partitions, skips_gaps=False)
        with closing(reader):
            if self._since:
                self._reached = _first_after(reader, self._since) | self._reached
            reader.start(self._reached)
            try:
                self._keep_up(reader, until)
            except Gap:
                self._forget()

    def _keep_up(self, reader: Reader, until: Callable[[], bool]) -> None:
        goal: Offsets = {}
        goal_time = 0.0
        while not until():
            asked, ends = time.monotonic(), reader.offsets_at(OFFSET_END)
            self._heard, self._fault = time.monotonic(), None
            self.unread = sum(max(0, end - self._reached.get(n, 0)) for n, end in ends.items())
            if not goal:  # one that moved with the ends might never be reached
                goal, goal_time = ends, asked
            while time.monotonic() < self._heard + _ASK_EVERY:
                self._store(*reader.take(_BATCH))
                if goal and all(self._reached.get(n, -1) >= end for n, end in goal.items()):
                    goal, self._current = {}, goal_time

    def _store(self, records: list[Message], reached: Offsets) -> None:
        """After an error, the whole batch is read again."""
        arrivals = [
            Arrival(update, body, each.partition() or 0, each.timestamp()[1] / 1000)
            for each in records
            if (update := updates.read(body := each.value() or b""))
        ]
        self.store.add(arrivals)
        self._reached |= reached
        self._updates += len(arrivals)
        self._foreign += len(records) - len(arrivals)


def _first_after(reader: Reader, since: float) -> Offsets:
    ends, firsts = reader.offsets_at(OFFSET_END), reader.offsets_at(int(1000 * since))
    return {n: ends[n] if first < 0 else first for n, first in firsts.items()}
