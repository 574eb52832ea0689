"""The ordinary topics that the demo fills, as a company's own services would."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import orjson

from streamci.cli.producing import Sender
from streamci.kafka.cluster import Cluster
from streamci.kafka.connection import Connection

Event = dict[str, Any]


class EventTopics(NamedTuple):
    assignments: str
    tracks: str
    requests: str

    @classmethod
    def of(cls, app_id: str) -> "EventTopics":
        return cls(*(f"{app_id}.{name}" for name in cls._fields))


class EventSender:
    """Creates a topic, and sends JSON events to it with one of their fields as the Kafka key."""

    def __init__(self, connection: Connection, topic: str, key: str):
        self._sender = Sender(Cluster(replace(connection, observations_topic=topic)))
        self._key = key

    def send(self, events: Iterable[Event]) -> None:
        for event in events:
            self._sender.send_value(event[self._key], orjson.dumps(event), 1)
        self._sender.flush()
