"""Questions to the Kafka cluster: can we reach it, and what are its topics like?"""

import difflib
import time
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

from confluent_kafka import (
    Consumer,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, TopicDescription

from streamci import limits
from streamci.errors import StreamciError, Unreachable
from streamci.kafka import client_settings, rights
from streamci.kafka.connection import Connection
from streamci.notices import log

TIMEOUT = 10
NO_ID = "A" * 22  # sixteen zero bytes, from a broker that gives its topics no IDs
# Settings that we can do without, in the order that we give them up. Managed services fix some.
_OPTIONAL = ("segment.bytes", "segment.ms", "max.message.bytes")
_REFUSED_SETTING = (
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_REQUEST,
)
_PASSING = (
    KafkaError.NOT_CONTROLLER,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.THROTTLING_QUOTA_EXCEEDED,
)


class Topic(NamedTuple):
    id: str  # a topic that is deleted and made again gets a new one
    partitions: int


class Cluster:
    """Every method blocks, and raises KafkaException if the cluster does not answer.

    It is for commands and for a worker's start. A running worker asks through client.py.
    """

    def __init__(self, connection: Connection):
        self.connection = connection
        errors: list[KafkaError] = []
        # The demo's embedded broker makes topics when they are listed, and has no controller.
        own = {"error_cb": errors.append, "allow.auto.create.topics": True}
        self._admin = AdminClient(connection.for_librdkafka(own))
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
                    "password or token."
                )
            if "certificate verify failed" in reasons.get(KafkaError._SSL, ""):
                raise StreamciError(
                    f"The certificate of Kafka at {broker} is not trusted, or is for another host. "
                    "Give its authority as --ca-file."
                )
            if " alert " in reasons.get(KafkaError._SSL, ""):
                raise StreamciError(
                    f"Kafka at {broker} refused the TLS handshake. Check that --cert-file is a "
                    "current certificate that it trusts."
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
            return Topic(NO_ID, len(listed.partitions))
        topic = self._describe(name)
        return Topic(str(topic.topic_id), len(topic.partitions)) if topic else None

    def no_such_topic(self, name: str) -> str:
        close = difflib.get_close_matches(name, self._admin.list_topics(timeout=TIMEOUT).topics, 1)
        return f"There is no topic {name}." + "".join(f" Did you mean {each}?" for each in close)

    def copies(self, name: str) -> int | None:
        """The replicas of the partition that has fewest. One that is being moved has more."""
        topic = None if self._embedded else self._describe(name)
        return min(len(each.replicas) for each in topic.partitions) if topic else None

    def lacks(self, name: str, needed: list[str]) -> list[str]:
        """Which of these rights on the topic the broker says we do not have."""
        topic = None if self._embedded else self._describe(name, with_rights=True)
        held = {each.name.title() for each in (topic and topic.authorized_operations) or ()}
        return [right for right in needed if held and right not in held]

    def size(self) -> int:
        """The number of brokers that are up."""
        return len(self._admin.list_topics(timeout=TIMEOUT).brokers)

    def _describe(self, name: str, with_rights: bool = False) -> TopicDescription | None:
        asked = self._admin.describe_topics(
            TopicCollection([name]),
            request_timeout=TIMEOUT,
            include_authorized_operations=with_rights,
        )
        try:
            with self._needing("Describe", name):
                topic: TopicDescription = asked[name].result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            raise
        return topic

    def ensure(self, name: str, partitions: int, settings: dict[str, str] | None = None) -> Topic:
        """The topic, which is created if it is missing."""
        if topic := self.describe(name):
            return topic
        settings = {"max.message.bytes": str(limits.KAFKA_MESSAGE_BYTES)} | (settings or {})
        self._create(name, partitions, settings)
        for _ in range(10 * TIMEOUT):
            if topic := self.describe(name):
                return topic
            time.sleep(0.1)
        raise Unreachable(f"Topic {name} was created, but the broker does not list it yet.")

    def _create(self, name: str, partitions: int, settings: dict[str, str]) -> None:
        connection = self.connection
        chosen = connection.replication_factor or self.copies(connection.topics.observations)
        # Kafka also counts brokers that are down, which only a trial shows.
        copies, optional = chosen or 3, [each for each in _OPTIONAL if each in settings]
        dropped: list[str] = []
        while error := self._try(NewTopic(name, partitions, copies, config=settings)):
            if error.code() == KafkaError.INVALID_REPLICATION_FACTOR and not chosen and copies > 1:
                copies -= 1
            elif error.code() in _REFUSED_SETTING and optional:
                dropped.append(optional.pop(0))
                del settings[dropped[-1]]
            else:
                raise StreamciError(
                    f"Cannot create topic {name} with --replication-factor {copies}: {error.str()}"
                )
        if dropped:
            log.warning(f"Kafka took {name} only without our {' and '.join(dropped)}.")

    def _try(self, new: NewTopic) -> KafkaError | None:
        """Why Kafka will not create it."""
        try:
            with self._needing("Create", new.topic):
                self._admin.create_topics([new], request_timeout=TIMEOUT)[new.topic].result()
        except KafkaException as failure:
            error: KafkaError = failure.args[0]
            if error.code() < 0 or error.code() in _PASSING:  # below zero, no answer came
                raise
            return None if error.code() == KafkaError.TOPIC_ALREADY_EXISTS else error
        return None

    @contextmanager
    def _needing(self, right: str, topic: str) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            code = error.args[0].code()
            rights.check(code, self.connection.app_id, right, topic)
            if code < 0:  # or the client would go on asking a controller that is gone
                with suppress(KafkaException):
                    self.size()
            raise

    def delete_own_topics(self, *more: str) -> None:
        """Those that are named after the application."""
        names = *self.connection.topics, *self.connection.stage_topics, *more
        own = [name for name in names if name.startswith(self.connection.app_id)]
        wait(self._admin.delete_topics(own, request_timeout=TIMEOUT).values())

    def settings(self, name: str) -> dict[str, str]:
        if self._embedded:
            return {}
        resource = ConfigResource(ConfigResource.Type.TOPIC, name)
        asked = self._admin.describe_configs([resource], request_timeout=TIMEOUT)
        with self._needing("DescribeConfigs", name):
            return {setting: entry.value for setting, entry in asked[resource].result().items()}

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

    def notes(self, name: str) -> Iterator[list[str]]:
        """Each time, the metadata of the application's committed offsets in the topic."""
        topic = self.describe(name)
        asked = [TopicPartition(name, each) for each in range(topic.partitions if topic else 0)]
        with self._new_consumer() as consumer:
            while asked:
                yield [each.metadata or "" for each in consumer.committed(asked, TIMEOUT)]

    def has_workers(self) -> bool:
        """Whether the application's group has a member. Without the right to know, it has none."""
        groups = self._admin.list_consumer_groups(request_timeout=TIMEOUT).result().valid
        own = (each for each in groups if each.group_id == self.connection.app_id)
        return any(each.state.name not in ("EMPTY", "DEAD") for each in own)

    def _new_consumer(self) -> closing[Consumer]:
        """The admin client has both calls, but one keeps a stale leader epoch after a broker's
        restart, and the other can crash while the group has no coordinator.
        """
        settings = reader_settings(self.connection, "read_uncommitted")
        return closing(Consumer(self.connection.for_librdkafka(settings)))


def reader_settings(connection: Connection, isolation: str) -> dict[str, Any]:
    """For a consumer that is given its partitions, and tells when it reaches the end of each."""
    return {
        **client_settings.UNBOUND_CONSUMER,
        "group.id": connection.app_id,  # required, though never joined
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "auto.offset.reset": "earliest",
        "isolation.level": isolation,
        "fetch.queue.backoff.ms": 10,
        "fetch.wait.max.ms": 100,
    }
