"""Reading what is committed in one of our own topics, with librdkafka and outside any group."""

from collections.abc import Mapping
from typing import NoReturn

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from streamci.kafka import rights
from streamci.kafka.cluster import reader_settings
from streamci.kafka.connection import Connection

Offsets = dict[int, int]  # There is one for each partition.
_PATIENCE = 5  # seconds
# By default librdkafka would hold over 100 MiB of messages that wait to be read.
_SMALL_QUEUE = {"queued.max.messages.kbytes": 8192, "fetch.max.bytes": 4 << 20}


class Gap(Exception):
    """The topic no longer has the place that was to be read next."""


class Reader:
    """It must be closed."""

    def __init__(self, connection: Connection, topic: str, partitions: int, skips_gaps: bool):
        self._app_id, self._topic, self._numbers = connection.app_id, topic, range(partitions)
        own = reader_settings(connection, "read_committed") | _SMALL_QUEUE
        own["auto.offset.reset"] = "earliest" if skips_gaps else "error"
        self._consumer = Consumer(connection.for_librdkafka(own))
        self._behind = set(self._numbers)

    @property
    def has_caught_up(self) -> bool:
        """Whether it has reached the end of each partition at some time."""
        return not self._behind

    def start(self, offsets: Mapping[int, int]) -> None:
        """A partition with no offset is read from its start."""
        starts = ((number, offsets.get(number, OFFSET_BEGINNING)) for number in self._numbers)
        self._consumer.assign([TopicPartition(self._topic, *start) for start in starts])

    def take(self, most: int) -> tuple[list[Message], Offsets]:
        """The records that come within 0.1 s, and the next offset of each partition that moved."""
        records, reached = [], {}
        for message in self._consumer.consume(most, 0.1):
            partition, offset = message.partition() or 0, message.offset() or 0
            if (error := message.error()) is None:
                records.append(message)
                reached[partition] = offset + 1
            elif error.code() == KafkaError._PARTITION_EOF:
                self._behind.discard(partition)
                reached[partition] = offset
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                raise Gap
            elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # It needs no group.
                self._raise(error)
        return records, reached

    def offsets_at(self, when: int) -> Offsets:
        """The offsets at a time in milliseconds, or at OFFSET_BEGINNING or OFFSET_END.

        Every partition's leader must answer, as one that is down holds back its keys.
        """
        asked = [TopicPartition(self._topic, number, when) for number in self._numbers]
        found = {}
        for each in self._consumer.offsets_for_times(asked, _PATIENCE):
            if each.error:
                self._raise(each.error)
            found[each.partition] = each.offset
        return found

    def close(self) -> None:
        self._consumer.close()

    def _raise(self, error: KafkaError) -> NoReturn:
        rights.check(error.code(), self._app_id, "Read", self._topic)
        raise KafkaException(error)
