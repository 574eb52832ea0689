"""The worker's topics: made if they are missing, and refused if they would lose rows."""

from typing import NamedTuple

from streamci import limits
from streamci.errors import StreamciError
from streamci.kafka.cluster import NO_ID, Cluster, Topic
from streamci.kafka.connection import Connection
from streamci.notices import log

# Each checkpoint rewrites every changed key, so segments must close often enough to be compacted.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(64 << 20), "segment.ms": "600000"}
START_AFRESH = "Start afresh with a new --app-id, which replays the input that Kafka still has."


class Layout(NamedTuple):
    observations: Topic
    changelog: Topic
    intervals: Topic
    dead_letters: Topic
    keys: Topic
    units: Topic | None = None
    units_changelog: Topic | None = None

    def by_name(self, connection: Connection) -> dict[str, Topic]:
        pairs = zip(self._fields, self, strict=True)
        return {connection.topic_for(role): topic for role, topic in pairs if topic}


def prepare(cluster: Cluster, writes_input: bool = False, has_stage: bool = False) -> Layout:
    names, stage = cluster.connection.topics, cluster.connection.stage_topics
    observations = cluster.ensure(names.observations, cluster.connection.partitions)
    layout = Layout(
        observations,
        cluster.ensure(names.changelog, observations.partitions, _COMPACTED),
        cluster.ensure(names.intervals, observations.partitions),
        cluster.ensure(names.dead_letters, observations.partitions),
        cluster.ensure(names.keys, 1, _COMPACTED),
    )
    if has_stage:
        layout = layout._replace(
            units=cluster.ensure(stage.units, observations.partitions),
            units_changelog=cluster.ensure(
                stage.units_changelog, observations.partitions, _COMPACTED
            ),
        )
    for name, topic in layout.by_name(cluster.connection).items():
        if name in (names.changelog, *stage) and topic.partitions != observations.partitions:
            raise StreamciError(
                f"{names.observations} has {observations.partitions} partitions and {name} has "
                f"{topic.partitions}, so keys would miss their models. {START_AFRESH}"
            )
        _check_settings(name, cluster.settings(name), cluster)
        _check_rights(name, cluster, writes_input)
    if cluster.copies(names.changelog) == 1 and (brokers := cluster.size()) > 1:
        log.warning(
            f"{names.changelog} holds the models in one copy, though there are {brokers} brokers. "
            "They stop with that broker, and are lost with its disk. Give it more replicas."
        )
    return layout


def check_sources(cluster: Cluster, names: set[str]) -> None:
    """The existing topics that models read. We never create one."""
    if own := names & {*cluster.connection.topics, *cluster.connection.stage_topics}:
        raise StreamciError(f"{min(own)} is one of the worker's own topics, so no model's topic.")
    for name in sorted(names):
        if not cluster.describe(name):
            log.warning(f"{cluster.no_such_topic(name)} Waiting for it.")


def _check_settings(name: str, settings: dict[str, str], cluster: Cluster) -> None:
    names, policy = cluster.connection.topics, settings.get("cleanup.policy")
    units, users = cluster.connection.stage_topics
    if policy and name in (names.changelog, names.keys, users) and policy != "compact":
        raise StreamciError(
            f"{name} has cleanup.policy={policy}, so Kafka would delete stored models. Set "
            "cleanup.policy=compact on it."
        )
    if policy and name in (names.observations, names.dead_letters, units) and "compact" in policy:
        raise StreamciError(
            f"{name} is compacted, so Kafka would keep only each key's last message. Set "
            "cleanup.policy=delete on it."
        )
    largest = int(settings.get("max.message.bytes", limits.KAFKA_MESSAGE_BYTES))
    if largest < limits.KAFKA_MESSAGE_BYTES and name not in (names.observations, names.keys, units):
        log.warning(
            f"{name} has max.message.bytes={largest}. A very wide model or a large dead letter "
            f"will stop the worker unless it is {limits.KAFKA_MESSAGE_BYTES}."
        )


def _check_rights(name: str, cluster: Cluster, writes_input: bool) -> None:
    """Warn of missing rights now, as some are first used at a restart or a dead letter."""
    names = cluster.connection.topics
    needed = ["Read"] * (name not in (names.intervals, names.dead_letters))
    needed += ["Write"] * (name != names.observations or writes_input)
    for right in cluster.lacks(name, needed):
        log.warning(f"This user lacks {right} on the topic {name}, which will stop the worker.")


def same_topic(was: Topic, now: Topic | None) -> Topic | None:
    """The topic if it is still that one, with its ID if either has it: an upgrade may give one."""
    if now is None or (NO_ID not in (was.id, now.id) and now.id != was.id):
        return None
    return Topic(was.id if now.id == NO_ID else now.id, now.partitions)


def check_input(name: str, was: Topic, now: Topic | None) -> Topic:
    if not (now := same_topic(was, now)):
        raise StreamciError(
            f"{name} was deleted or made anew, so the stored offsets mean nothing. {START_AFRESH}"
        )
    if now.partitions != was.partitions:
        raise StreamciError(
            f"{name} went from {was.partitions} to {now.partitions} partitions, which moves keys "
            "away from their models. Start afresh with a new --app-id and a new input topic."
        )
    return now


def check_own(name: str, was: Topic, now: Topic | None) -> Topic:
    if not (now := same_topic(was, now)):
        raise StreamciError(
            f"{name} was deleted under the worker. Start it again: it makes a missing topic, and "
            "checks that no model is lost."
        )
    return Topic(now.id, was.partitions)  # Writing to added partitions would move keys.
