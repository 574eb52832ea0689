"""Questions to the Kafka cluster: can we reach it, and what are its topics like?"""

import time
from concurrent.futures import wait
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic

from agents import limits
from agents.connection import Connection
from agents.errors import StreamciError

TIMEOUT = 10


class Unreachable(StreamciError):
    pass


class Topic(NamedTuple):
    id: str  # a topic that is deleted and made again gets a new one
    partitions: int


class Cluster:
    """Every method blocks, and raises KafkaException if the cluster does not answer."""

    def __init__(self, connection: Connection):
        self.connection = connection
        errors: list[KafkaError] = []
        settings = connection.for_librdkafka()
        settings["error_cb"] = errors.append
        self._admin = AdminClient(settings)
        # The demo's embedded broker makes topics when they are named, and has no controller.
        self._embedded = self._reach(errors).startswith("mockCluster")

    def _reach(self, errors: list[KafkaError]) -> str:
        """The cluster's ID."""
        broker, deadline = self.connection.broker, time.monotonic() + TIMEOUT
        while time.monotonic() < deadline:
            try:
                return self._admin.list_topics(timeout=1).cluster_id or ""
            except KafkaException:
                self._admin.poll(0)
            reasons = {error.code(): error.str() for error in errors}
            if KafkaError._AUTHENTICATION in reasons:
                raise StreamciError(
                    f"Kafka at {broker} refused the login. Check --sasl, --username and the "
                    "password."
                )
            if "certificate verify failed" in reasons.get(KafkaError._SSL, ""):
                raise StreamciError(
                    f"The certificate of Kafka at {broker} is not trusted, or is for another host. "
                    "Give its authority as --ca-file."
                )
            if any("Connection refused" in reason for reason in reasons.values()):
                deadline -= 3  # a refusal is an answer, so it earns less patience than silence
        raise Unreachable(
            f"No Kafka broker answers at {broker}. Check that it runs, and whether it needs "
            "--tls or --sasl."
        )

    def describe(self, name: str) -> Topic | None:
        if self._embedded:
            listed = self._admin.list_topics(name, timeout=TIMEOUT).topics[name]
            return Topic("embedded", len(listed.partitions))
        asked = self._admin.describe_topics(TopicCollection([name]), request_timeout=TIMEOUT)
        try:
            topic = asked[name].result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            raise
        return Topic(str(topic.topic_id), len(topic.partitions))

    def ensure(self, name: str, partitions: int, settings: dict[str, str] | None = None) -> Topic:
        """The topic, created with the cluster's default replication if it is missing."""
        if topic := self.describe(name):
            return topic
        settings = {"max.message.bytes": str(limits.KAFKA_MESSAGE_BYTES)} | (settings or {})
        try:
            new = NewTopic(name, partitions, config=settings)
            self._admin.create_topics([new], request_timeout=TIMEOUT)[name].result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError._TIMED_OUT:
                raise
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise StreamciError(f"Cannot create topic {name}: {error.args[0].str()}") from None
        for _ in range(10 * TIMEOUT):
            if topic := self.describe(name):
                return topic
            time.sleep(0.1)
        raise Unreachable(f"Topic {name} was created, but the broker does not list it yet.")

    def delete_own_topics(self) -> None:
        """Those that are named after the application."""
        own = [name for name in self.connection.topics if name.startswith(self.connection.app_id)]
        wait(self._admin.delete_topics(own, request_timeout=TIMEOUT).values())

    def settings(self, name: str) -> dict[str, str]:
        if self._embedded:
            return {}
        resource = ConfigResource(ConfigResource.Type.TOPIC, name)
        found = self._admin.describe_configs([resource], request_timeout=TIMEOUT)[resource].result()
        return {setting: entry.value for setting, entry in found.items()}

    def offsets(self, name: str, partition: int) -> tuple[int, int]:
        """The first offset that the partition still has, and the one after its last."""
        with self._new_consumer() as consumer:
            found = consumer.get_watermark_offsets(TopicPartition(name, partition), TIMEOUT)
        if not found:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return found

    def committed(self, name: str, partition: int) -> int:
        """The application's committed offset, which is negative if it has none."""
        with self._new_consumer() as consumer:
            return consumer.committed([TopicPartition(name, partition)], TIMEOUT)[0].offset

    def _new_consumer(self) -> closing[Consumer]:
        """The admin client has both calls, but one keeps a stale leader epoch after a broker's
        restart, and the other can crash while the group has no coordinator.
        """
        settings = {"group.id": self.connection.app_id, "isolation.level": "read_uncommitted"}
        return closing(Consumer(self.connection.for_librdkafka() | settings))


def read_from_start(
    connection: Connection, topic: str, partitions: int, isolation: str = "read_committed"
) -> Consumer:
    """A consumer of the whole topic that tells when it reaches each partition's end."""
    settings = {
        "group.id": connection.app_id,  # required, though never joined
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "auto.offset.reset": "earliest",
        "isolation.level": isolation,
        "fetch.queue.backoff.ms": 10,
        "fetch.wait.max.ms": 100,
    }
    consumer = Consumer(connection.for_librdkafka() | settings)
    consumer.assign([TopicPartition(topic, each, OFFSET_BEGINNING) for each in range(partitions)])
    return consumer
