"""What one broker knows of the cluster. aiokafka's own request is too old to carry topic IDs."""

from base64 import b64encode
from io import BytesIO
from typing import Any, NamedTuple

from aiokafka.protocol import metadata
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Schema,
    TaggedFields,
)

from streamci.kafka.cluster import NO_ID, Topic

Address = tuple[str, int]


class Placement(NamedTuple):
    """The brokers that hold one partition."""

    leader: int  # -1 if it has none
    epoch: int  # counts its leaders
    replicas: list[int]
    in_sync: list[int]


class Ends(NamedTuple):
    """Where a partition ends, by its leader's answer to a fetch."""

    stable: int  # the start of the oldest open transaction, beyond which we may not read
    latest: int


class View(NamedTuple):
    brokers: dict[int, Address]  # a broker that the controller does not hear from is left out
    topics: dict[str, Topic]
    errors: dict[str, int]  # for each of the other topics that were asked for
    placements: dict[tuple[str, int], Placement]

    @classmethod
    def read(cls, response: Response) -> "View":
        answer = response.to_object()
        brokers = {each["node_id"]: (each["host"], each["port"]) for each in answer["brokers"]}
        view = cls(brokers, {}, {}, {})
        for topic in answer["topics"]:
            name, partitions = topic["topic"], topic["partitions"]
            if topic["error_code"]:
                view.errors[name] = topic["error_code"]
                continue
            view.topics[name] = Topic(topic.get("topic_id", NO_ID), len(partitions))
            for each in partitions:
                view.placements[name, each["partition"]] = Placement(
                    each["leader"], each.get("epoch", -1), each["replicas"], each["isr"]
                )
        return view

    def is_behind(self, other: "View") -> bool:
        """Whether it has an older leader, as a broker may that was frozen or is cut off."""
        return any(
            placement.epoch < other.placements.get(where, placement).epoch
            for where, placement in self.placements.items()
        )

    def for_aiokafka(self) -> Response:
        partitions: dict[str, list[Any]] = {}
        for (name, number), each in self.placements.items():
            partitions.setdefault(name, []).append(
                (0, number, each.leader, each.replicas, each.in_sync)
            )
        return metadata.MetadataResponse_v0(
            [(node, *address) for node, address in self.brokers.items()],
            [(0, name, each) for name, each in partitions.items()],
        )


class _Id:
    """A topic's ID, in the text that librdkafka gives it, which is what the ledger holds."""

    @staticmethod
    def encode(_: None) -> bytes:
        return bytes(16)

    @staticmethod
    def decode(data: BytesIO) -> str:
        return b64encode(data.read(16)).decode().rstrip("=")


_TEXT, _NODES, _TAGS = CompactString("utf-8"), CompactArray(Int32), ("tags", TaggedFields)


class _Response10(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    _PARTITIONS = CompactArray(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("epoch", Int32),
        ("replicas", _NODES),
        ("isr", _NODES),
        ("offline_replicas", _NODES),
        _TAGS,
    )
    _TOPICS = CompactArray(
        ("error_code", Int16),
        ("topic", _TEXT),
        ("topic_id", _Id),
        ("is_internal", Boolean),
        ("partitions", _PARTITIONS),
        ("authorized_operations", Int32),
        _TAGS,
    )
    _BROKERS = CompactArray(
        ("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", _BROKERS),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("authorized_operations", Int32),
        _TAGS,
    )


class _Request10(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _Response10
    SCHEMA = Schema(
        ("topics", CompactArray(("topic_id", _Id), ("topic", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
        _TAGS,
    )


class ViewRequest(Request[metadata.MetadataRequest_v4 | _Request10]):  # type: ignore[misc]
    """It never creates a topic."""

    API_KEY = 3

    def __init__(self, topics: tuple[str, ...]):
        self._topics = topics

    def build(self, version: type[RequestStruct]) -> RequestStruct:
        if version is _Request10:
            return version([(None, name, {}) for name in self._topics], False, False, False, {})
        return version(list(self._topics), False)
