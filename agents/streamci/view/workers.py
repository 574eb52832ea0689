"""Whether the workers are keeping up, by their partitions' heartbeats."""

import time
from contextlib import suppress
from typing import Any, NamedTuple

from confluent_kafka import KafkaException

from streamci.errors import StreamciError
from streamci.kafka.cluster import Cluster
from streamci.kafka.connection import Connection
from streamci.monitoring import heartbeat

_PATIENCE = 10  # After so many seconds of silence or of lag, the page says so.


class _Beat(NamedTuple):
    note: str
    heard: float  # This is by our own clock, as the worker's may be wrong.
    behind: float


class Workers:
    def __init__(self, connection: Connection):
        self._connection, self._beats = connection, list[_Beat | None]()

    def health(self) -> dict[str, Any]:
        """It is unknown under an earlier release, or without the right to read the offsets."""
        beats, now = self._beats, time.monotonic()
        if not any(beats):
            return {"state": "unknown"}
        silences = [now - each.heard for each in beats if each and now > each.heard + _PATIENCE]
        silent = len(silences) + beats.count(None)
        behind = sum(not each.behind < _PATIENCE for each in beats if each)
        return {
            "state": "stopped" if silent else "lagging" if behind else "live",
            "partitions": silent or behind,
            "of": len(beats),
            "age": max(silences, default=None),
        }

    def run(self) -> None:
        """If Kafka does not answer, the beats grow old. The page tells of that for itself."""
        while True:
            with suppress(KafkaException, StreamciError, UnicodeDecodeError):
                for notes in Cluster(self._connection).notes(self._connection.topics.observations):
                    before = self._beats if len(self._beats) == len(notes) else [None] * len(notes)
                    self._beats = list(map(_beat_of, notes, before))
                    time.sleep(1)
            time.sleep(2)


def _beat_of(note: str, before: _Beat | None) -> _Beat | None:
    if before and before.note == note:
        return before
    if not (found := heartbeat.read(note)):
        return None
    age = 0 if before else max(0, time.time() - found[0])
    return _Beat(note, time.monotonic() - age, found[1])
