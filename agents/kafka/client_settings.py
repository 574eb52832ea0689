"""The [kafka] table: settings of the user's own, under librdkafka's names."""

from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

import orjson
from confluent_kafka import KafkaException, Producer

from agents.errors import StreamciError

HOST_CHECK = "ssl.endpoint.identification.algorithm"

_REFUSED = {
    "rows could be lost, repeated or misplaced": """
        *acks enable.idempotence enable.gapless.guarantee transactional.id *retries max.in.flight*
        queuing.strategy partitioner isolation.level check.crcs auto.offset.reset *auto.commit*
        enable.auto.* offset.store.* enable.partition.eof allow.auto.create.topics
        delivery.report.* message.max.bytes queue.buffering.max.kbytes default.topic.config""",
    "the workers share their partitions by a protocol of their own": "group.* partition.assign*",
    "both clients must connect alike, so use the flags": """
        bootstrap.servers metadata.broker.list security.* sasl.* ssl.* https.* enable.s[as]*""",
    "it could put a secret in the log": "debug log*",
    "it is for programs": "*_cb on_* plugin.* test.* interceptors opaque enabled_events",
}
# Those that aiokafka has too. It is the worker's member of the group, and fetches its input.
_AIOKAFKA: dict[str, tuple[str, Callable[[str], object]]] = {
    "client.id": ("client_id", str),
    "client.rack": ("client_rack", str),
    "connections.max.idle.ms": ("connections_max_idle_ms", lambda ms: int(ms) or None),
    "fetch.max.bytes": ("fetch_max_bytes", int),
    "fetch.min.bytes": ("fetch_min_bytes", int),
    "fetch.wait.max.ms": ("fetch_max_wait_ms", int),
    "heartbeat.interval.ms": ("heartbeat_interval_ms", int),
    "max.partition.fetch.bytes": ("max_partition_fetch_bytes", int),
    "retry.backoff.ms": ("retry_backoff_ms", int),
    "session.timeout.ms": ("session_timeout_ms", int),
    "socket.timeout.ms": ("request_timeout_ms", int),
}


def read(text: str | None) -> dict[str, str]:
    try:
        settings = _flatten(orjson.loads(text or "{}"))
    except (ValueError, AttributeError):
        raise StreamciError('--kafka must be JSON, such as {"client.id": "shop"}.') from None
    for name, value in settings.items():
        bare = name.removeprefix("topic.")  # librdkafka takes a topic's settings either way
        for reason, patterns in _REFUSED.items():
            if name != HOST_CHECK and any(fnmatchcase(bare, each) for each in patterns.split()):
                raise StreamciError(f"[kafka] cannot set {name}: {reason}.")
        try:
            Producer({name: value, "log_level": 0})  # it has no broker, and only checks the setting
            for_aiokafka({name: value})
        except KafkaException as error:
            raise StreamciError(f"[kafka], {name}: {error.args[0].str().strip()}.") from None
        except ValueError:
            raise StreamciError(f"[kafka]: {name} must be a whole number.") from None
    return settings


def for_aiokafka(settings: dict[str, str]) -> dict[str, Any]:
    shared = _AIOKAFKA.items()
    return {keyword: kind(settings[name]) for name, (keyword, kind) in shared if name in settings}


def _flatten(table: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """TOML reads a name with dots and no quotes as tables within tables."""
    flat: dict[str, str] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, str | int | float):
            flat[prefix + name] = str(value).lower() if isinstance(value, bool) else str(value)
        else:
            raise StreamciError(f"[kafka]: {prefix}{name} must be text, a number, true or false.")
    return flat
