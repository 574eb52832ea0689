"""The worker's topics: made if they are missing, and refused if they would lose rows."""

from typing import NamedTuple

from agents import limits
from agents.cluster import Cluster, Topic
from agents.errors import StreamciError
from agents.worker.notices import log

# Each checkpoint rewrites every changed key, so segments must close often enough to be compacted.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(64 << 20), "segment.ms": "600000"}
START_AFRESH = "Start afresh with a new --app-id, which replays the input that Kafka still has."


class Layout(NamedTuple):
    observations: Topic
    changelog: Topic
    intervals: Topic
    dead_letters: Topic


def prepare(cluster: Cluster) -> Layout:
    names = cluster.connection.topics
    observations = cluster.ensure(names.observations, cluster.connection.partitions)
    layout = Layout(
        observations,
        cluster.ensure(names.changelog, observations.partitions, _COMPACTED),
        cluster.ensure(names.intervals, observations.partitions),
        cluster.ensure(names.dead_letters, observations.partitions),
    )
    cluster.ensure(names.keys, 1, _COMPACTED)
    if layout.changelog.partitions != observations.partitions:
        raise StreamciError(
            f"{names.observations} has {observations.partitions} partitions and {names.changelog} "
            f"has {layout.changelog.partitions}, so keys would miss their models. {START_AFRESH}"
        )
    for name in names:
        _check_settings(name, cluster.settings(name), cluster)
    return layout


def _check_settings(name: str, settings: dict[str, str], cluster: Cluster) -> None:
    names, policy = cluster.connection.topics, settings.get("cleanup.policy")
    if policy and name in (names.changelog, names.keys) and policy != "compact":
        raise StreamciError(
            f"{name} has cleanup.policy={policy}, so Kafka would delete stored models. Set "
            "cleanup.policy=compact on it."
        )
    if policy and name in (names.observations, names.dead_letters) and "compact" in policy:
        raise StreamciError(
            f"{name} is compacted, so Kafka would keep only each key's last message. Set "
            "cleanup.policy=delete on it."
        )
    largest = int(settings.get("max.message.bytes", limits.KAFKA_MESSAGE_BYTES))
    if largest < limits.KAFKA_MESSAGE_BYTES and name not in (names.observations, names.keys):
        log.warning(
            f"{name} has max.message.bytes={largest}. A very wide model or a large dead letter "
            f"will stop the worker unless it is {limits.KAFKA_MESSAGE_BYTES}."
        )


def check_input(name: str, was: Topic, now: Topic | None) -> None:
    if now is None or now.id != was.id:
        raise StreamciError(
            f"{name} was deleted or made anew, so the stored offsets mean nothing. {START_AFRESH}"
        )
    if now.partitions != was.partitions:
        raise StreamciError(
            f"{name} went from {was.partitions} to {now.partitions} partitions, which moves keys "
            "away from their models. Start afresh with a new --app-id and a new input topic."
        )
