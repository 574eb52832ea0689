import json
from collections import Counter
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rich.cells import cell_len

from streamci.block.messages import shown
from streamci.cli import hints
from streamci.cli.flags import (
    EventFlags,
    KafkaFlags,
    RegistryFlags,
    TopicModelFlags,
    config_of,
    table_of,
)
from streamci.cli.show import printable
from streamci.cli.trials import Sample, try_experiment, try_model
from streamci.config import Stream, load_config
from streamci.errors import StreamciError
from streamci.formats.batch import text_of
from streamci.formats.decoder import Decoder, NoRegistry
from streamci.formats.events import OUTCOMES, Events
from streamci.formats.registry import Registry
from streamci.formats.survey import ROW, Survey
from streamci.kafka.cluster import Cluster
from streamci.kafka.connection import Connection
from streamci.mapping.roles import list_field

_ENVELOPES = {
    "connect": "in Kafka Connect's envelope",
    "debezium": "Debezium's change events",
    "unwrapped": "Debezium's rows, unwrapped",
    "maxwell": "like the change events of Maxwell or Canal, whose updates count as rows",
    "unmarked": "Debezium's rows, unwrapped, with no __op to tell an update from an insert",
}


def peek(
    topic: str | None = None,
    /,
    *,
    events: EventFlags = None,
    model: TopicModelFlags = None,
    connection: KafkaFlags = None,
    registry: RegistryFlags = None,
    config: Path | None = None,
    sample_size: int = 10_000,
) -> None:
    """Show the fields of a topic's newest events, and try a model on them. It writes nothing.

    Example: `streamci peek shop.events --target amount --features variant`

    Parameters
    ----------
    topic
        Any topic. Without one, the config's experiments are tried.
    config
        A TOML file, whose models and experiments on this topic are tried instead of the flags'.
    sample_size
        How many events to read.
    """
    if not 0 < sample_size <= 1_000_000:
        raise StreamciError("--sample-size must be from 1 to 1,000,000.")
    table = table_of(events, model)
    lone_each = table.pop("each") if table.keys() == {"each"} else None
    table = table and {"name": topic, "topic": topic} | table
    if not (topic or load_config(config).experiments):
        raise StreamciError("Name a topic, or give a --config that has an experiment.")
    given, cluster = config_of(config, table), Cluster(connection or Connection())
    sample_of = cache(lambda name: Sample(cluster, registry or Registry(), name, sample_size))
    models = [each for each in given.models if topic and each.topic == topic]
    if topic:
        sample = sample_of(topic)
        try:
            whole = sample.read([ROW], models[0].mapping.each if models else list_field(lone_each))
        except ValueError as error:
            raise StreamciError(f"{error}.") from None
        (survey := Survey()).add(whole)
        _show_format(topic, whole, sample.decoder)
        _show_fields(survey, whole, any(each.cluster for each in models))
    for each in (each for each in models if not isinstance(each, Stream)):
        try_model(each, sample)
    for streams in given.experiments.values():
        if not topic or any(each.topic == topic for each in streams):
            try_experiment(streams, sample_of)
    if table:
        _show_config(table, sample.decoder.registry)


def _show_format(topic: str, events: Events, decoder: Decoder) -> None:
    outcomes = events.places()[1]
    refusals = [each for row, each in events.refusals.items() if outcomes[row]]
    if len(refusals) == np.count_nonzero(outcomes != OUTCOMES.index("tombstone")) > 0:
        lacks = any(isinstance(each, NoRegistry) for each in refusals)
        why = NoRegistry().detail if lacks else refusals[0].detail
        raise StreamciError(f"No event in {topic} can be read: {why}.")
    kinds = [" and ".join(sorted(decoder.seen)) or "JSON"]
    kinds += [text for name, text in _ENVELOPES.items() if name in events.envelopes]
    print(f"{topic}: {'; '.join(kinds)}. These are its newest {len(outcomes):,} events.")
    counts = Counter(OUTCOMES[each] for each in outcomes.tolist())
    if skipped := [f"{counts[e]:,} {e}s" for e in ("update", "delete", "tombstone") if counts[e]]:
        print(f"Skipped: {', '.join(skipped)}.")
    if refusals:
        why = printable(refusals[0].detail)
        print(f"{len(refusals):,} cannot be read, the first because {why}.")


def _show_fields(survey: Survey, events: Events, has_cluster: bool) -> None:
    owners, outcomes = events.places()
    if keys := [text_of(key) for key in events.records.pick(owners[outcomes == 0]).keys() if key]:  # noqa: SIM118
        survey.paths["_key",] = list(keys)
    fields = hints.summarise(survey)
    lines = [
        (each.name, each.kind, _share(each.missing), f"{each.distinct:,}", shown(each.example)[:40])
        for each in fields
    ]
    _print_columns([("field", "kind", "missing", "distinct", "example"), *lines])
    if not has_cluster and (users := hints.likeliest_users(fields)):
        name, others = users[0].name, ", ".join(each.name for each in users[1:4])
        hint = (
            f"{name} looks like a returning user: {users[0].returning:.0%} of events repeat one of "
            f"its {users[0].distinct:,} values.{others and f' Others like it: {others}.'}",
            f"If it is one, add --cluster {name}, or the intervals will be too narrow.",
        )
        print("", *map(printable, hint), sep="\n")


def _share(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def _print_columns(lines: Iterable[tuple[str, ...]]) -> None:
    table = [list(map(printable, line)) for line in lines]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    print()
    for row in table:
        pads = [" " * (width - cell_len(cell)) for width, cell in zip(widths, row, strict=True)]
        texts = row[0] + pads[0], row[1] + pads[1]
        print(*texts, pads[2] + row[2], pads[3] + row[3], row[4], sep="  ")


def _show_config(table: dict[str, Any], registry: Registry) -> None:
    given = {name: str(value) for name, value in vars(registry).items() if value}
    lines = [f"{name} = {_toml(value)}" for name, value in given.items()]
    lines += ["[[model]]", *(f"{name} = {_toml(value)}" for name, value in table.items())]
    print("\n# The same, for `streamci worker --config`:", *lines, sep="\n")


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in text)
