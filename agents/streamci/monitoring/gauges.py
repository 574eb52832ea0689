"""The gauges that are read from the partitions' boards and progress at each scrape."""

import math
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, Protocol

from prometheus_client.core import GaugeMetricFamily

from core.gates import VERDICTS
from streamci.monitoring.board import Board
from streamci.monitoring.gatekeeper import Gatekeeper
from streamci.monitoring.progress import Progress

_POOLS = 500  # beyond these, coefficients share the pool "(other)"
_LIFT = {
    "lift": "The change from the reference level's mean, as a share of that one.",
    "lift_lower": "Its interval's lower bound.",
    "lift_upper": "Its interval's upper bound.",
}


class TopicSource(Protocol):
    """A partition's readers of existing topics, or its per-user stage."""

    def progress(self) -> Iterable[tuple[tuple[str, str], Progress]]: ...

    def warnings(self) -> Iterable[tuple[str, str, str]]: ...


def partitions(
    topic: str, progress: dict[int, Progress], sources: Iterable[TopicSource]
) -> Iterator[GaugeMetricFamily]:
    lags = {number: each.lag for number, each in progress.items() if each.ends}
    yield gauge("consumer_lag_messages", "Input not yet checkpointed.", "partition", lags)
    named, by = {(topic, str(number)): each for number, each in progress.items()}, "topic partition"
    scans = (each for source in sources for each in source.progress())
    read = dict(sorted(scans, key=lambda each: each[1].lag))  # The one furthest behind counts.
    behind = {at: each.lag for at, each in read.items() if each.ends}
    yield gauge("source_lag_messages", "Events not yet mapped.", by, behind)
    named |= read
    stalls = {at: each.stalled_seconds for at, each in named.items()}
    yield gauge("partition_stalled_seconds", "Since it committed or had nothing to do.", by, stalls)
    age = {(): max(stalls.values(), default=0)}
    yield gauge("checkpoint_age_seconds", "The longest of the partitions' stalls.", "", age)
    held = {at: each.held_back for at, each in named.items()}
    yield gauge("held_back_messages", "Input behind a producer's open transaction.", by, held)
    ages = {at: each.held_seconds for at, each in named.items()}
    yield gauge("held_back_seconds", "For how long that transaction has held it.", by, ages)


def mapping_warnings(sources: Iterable[TopicSource], **of_models: set[str]) -> GaugeMetricFamily:
    found = {labels: 1 for source in sources for labels in source.warnings()}
    found |= {(model, doubt, ""): 1 for doubt, models in of_models.items() for model in models}
    return gauge("mapping_doubts", "Signs of a wrong mapping.", "model doubt field", found)


def gates(keepers: Iterable[Gatekeeper]) -> GaugeMetricFamily:
    found = {
        key.decode(errors="replace"): e for own in keepers for key, e in own.verdicts().items()
    }
    series = {(key, each): each == verdict for key, verdict in found.items() for each in VERDICTS}
    return gauge(
        "gate", "1 for a gate's verdict, and 0 for the other three.", "key verdict", series
    )


def pools(boards: list[Board]) -> Iterator[GaugeMetricFamily]:
    counts: defaultdict[tuple[str, str], float] = defaultdict(float)
    logs: defaultdict[tuple[str, str], float] = defaultdict(float)
    for board in boards:
        for labels, (count, log_width) in board.pools.items():
            if labels not in counts and len(counts) >= _POOLS:
                labels = labels[0], "(other)"
            counts[labels] += count
            logs[labels] += log_width
    widths = {labels: math.exp(logs[labels] / count) for labels, count in counts.items()}
    by = "model coefficient"
    yield gauge("pooled_interval_width", "Geometric mean of the widths of all keys.", by, widths)
    yield gauge("pooled_intervals", "Intervals behind the pooled width.", by, counts)


def single_keys(boards: list[Board], room: int) -> Iterator[GaugeMetricFamily]:
    """Whole keys, oldest first within a partition, so that the same ones stay in view."""
    estimates: dict[tuple[str, str], float] = {}
    lowers, uppers = estimates.copy(), estimates.copy()
    lifts: dict[tuple[str, str], tuple[float, ...]] = {}
    keys = chain.from_iterable(board.keys.items() for board in boards)
    for key, (kind, numbers) in islice(keys, 20 * room):
        if len(estimates) + len(lifts) + len(kind.names + kind.lifts) <= room:
            label, intervals = key.decode(errors="replace"), struct.iter_unpack("3d", numbers)
            for at in ((label, name) for name in kind.names):
                estimates[at], lowers[at], uppers[at] = next(intervals)
            lifts.update(((label, name), next(intervals)) for name in kind.lifts)
    widths = {labels: upper - lowers[labels] for labels, upper in uppers.items()}
    total = sum(count for board in boards for count, _ in board.pools.values())
    by = "key coefficient"
    yield gauge("estimate", "A coefficient's estimate.", by, estimates)
    yield gauge("interval_lower", "Its interval's lower bound.", by, lowers)
    yield gauge("interval_upper", "Its interval's upper bound.", by, uppers)
    yield gauge("interval_width", "Its interval's width.", by, widths)
    for j, (name, text) in enumerate(_LIFT.items()):
        yield gauge(name, text, by, {at: numbers[j] for at, numbers in lifts.items()})
    left_out = {(): total - len(widths)}
    yield gauge("intervals_left_out", "Intervals that --max-series has no room for.", "", left_out)


def gauge(name: str, text: str, labels: str, values: dict[Any, Any]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"streamci_{name}", text, labels=labels.split())
    for at, value in values.items():
        family.add_metric(at if isinstance(at, tuple) else [str(at)], value)
    return family
