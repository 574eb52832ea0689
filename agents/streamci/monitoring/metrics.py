"""The Prometheus metrics. docs/operations.md describes each."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.metadata import version
from itertools import chain, product
from typing import Any, get_args

import prometheus_client as prometheus
from prometheus_client.core import GaugeMetricFamily

from streamci.block.messages import Cause
from streamci.config import STAGE, Config, ModelConfig, Stream
from streamci.formats.events import OUTCOMES
from streamci.keys.advice import STATUSES
from streamci.keys.state import KeyState
from streamci.keys.warnings import CODES
from streamci.monitoring.board import Board
from streamci.monitoring.gatekeeper import Gatekeeper
from streamci.monitoring.gauges import (
    TopicSource,
    gates,
    gauge,
    mapping_warnings,
    partitions,
    pools,
    single_keys,
)
from streamci.monitoring.progress import Progress, TopicProgress
from streamci.monitoring.refusals import Refusals
from streamci.notices import log, notice
from streamci.units.messages import JOIN_OUTCOMES

_RECENT_CHECKS = 1000
_SCATTER_ROWS = 2000  # The share of rows that make a new key is judged over so many.
_BACKLOG = 20_000  # messages
_DONE = {"reset": "was reset", "delete": "was deleted", "expire": "has expired"}


class Tally:
    """What one checkpoint did. It is counted only once the checkpoint has committed."""

    def __init__(self) -> None:
        self.updates = 0
        self.dead_letters: Counter[str] = Counter()  # by cause
        self.examples: dict[str, bytes] = {}  # This has one dead letter of each cause.
        self.rows: Counter[str] = Counter()  # by model, like the next four
        self.new_keys: Counter[str] = Counter()
        self.hits: Counter[str] = Counter()
        self.checks: Counter[str] = Counter()
        self.pairs: Counter[str] = Counter()
        self.events: Counter[tuple[str, str]] = Counter()  # by model and outcome
        self.joined: Counter[tuple[str, str]] = Counter()  # The per-user stage counts likewise.
        self.commands: list[tuple[str, str]] = []  # each with its key
        self.afterwards: list[Callable[[], None]] = []

    def refuse(self, cause: str, letter: bytes) -> None:
        self.dead_letters[cause] += 1
        self.examples.setdefault(cause, letter)

    def add(self, state: KeyState, is_new: bool) -> None:
        model = state.config.name
        self.new_keys[model] += is_new
        self.rows[model] += state.rows
        for command in state.commands:
            self.commands.append((command, state.key))
        if state.estimator and state.features and state.estimator.checks:
            self.hits[model] += state.estimator.hits
            self.checks[model] += state.estimator.checks
            # A key's checks may all fail together, so their pairs bound the variance of the hits.
            self.pairs[model] += state.estimator.checks * len(state.features.coefficients)


class Metrics:
    def __init__(self, config: Config, max_series: int, topic: str):
        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = prometheus.CollectorRegistry()
        self._max_series, self._topic = max_series, topic
        self._levels = {m.name: m.settings.level for m in (config.fallback, *config.models)}
        self._recent: defaultdict[str, deque[tuple[float, int]]] = defaultdict(deque)
        self.progress: dict[int, Progress] = {}
        self.gatekeepers: dict[int, Gatekeeper] = {}
        self.arrivals: dict[int, defaultdict[str, TopicProgress]] = {}  # of each gated model's rows
        self._scattered: set[str] = set()  # Nearly every row of these models makes a new key.
        self._latest_rows, self._latest_keys = Counter[str](), Counter[str]()
        self.sources: set[TopicSource] = set()
        self.unshared: set[str] = set()  # Another worker lacks these models, or differs on them.
        self.refusals = Refusals()
        ours: dict[str, Any] = {"namespace": "streamci", "registry": self._registry}
        counter, by_basis = prometheus.Counter, ["model", "basis"]
        self._rows = counter("rows", "Rows applied.", ["model"], **ours)
        self._updates = counter("updates", "Interval updates emitted.", **ours)
        self._dead_letters = counter("dead_letters", "Messages refused.", ["cause"], **ours)
        self._events = counter("events", "Events read from topics.", ["model", "outcome"], **ours)
        self._joined = counter("joined", "Rows taken by user.", ["model", "outcome"], **ours)
        self._commands = counter("commands", "Commands obeyed.", ["command"], **ours)
        self._hits = counter("coverage_hits", "Checks that an interval passed.", by_basis, **ours)
        self._checks = counter("coverage_checks", "Checks of an interval.", by_basis, **ours)
        self._pairs = counter(
            "coverage_check_pairs", "Checks, each times its key's coefficients.", by_basis, **ours
        )
        self._checkpoints = prometheus.Histogram(
            "checkpoint_duration_seconds",
            "Time to apply, write and commit one partition's records.",
            buckets=(0.03, 0.1, 0.3, 1, 3, 10, 30),
            **ours,
        )
        self.recoveries = prometheus.Summary(
            "recovery_duration_seconds", "Time to take over a partition.", **ours
        )
        build = prometheus.Info("build", "The running release.", **ours)
        build.info({"version": version("streamci")})
        prometheus.ProcessCollector(registry=self._registry)
        # A counter that first appears above zero would hide its first rise from increase().
        for cause in get_args(Cause):
            self._dead_letters.labels(cause)
        for command in _DONE:
            self._commands.labels(command)
        for name, outcome in product(config.on_topics, ("used", *OUTCOMES[1:])):
            self._events.labels(name, outcome)
        for stream, outcome in product(chain(*config.experiments.values()), JOIN_OUTCOMES):
            self._joined.labels(stream.name, outcome)
        for model in self._levels:
            self._rows.labels(model)
            for each in (self._hits, self._checks, self._pairs):
                each.labels(model, "later_data")

    def count(self, tally: Tally, seconds: float) -> None:
        for call in tally.afterwards:
            call()
        self._checkpoints.observe(seconds)
        self._updates.inc(tally.updates)
        for cause, letters in tally.dead_letters.items():
            self._dead_letters.labels(cause).inc(letters)
            self.refusals.add(cause, letters, tally.examples[cause])
        for labels, events in tally.events.items():
            self._events.labels(*labels).inc(events)
        for labels, rows in tally.joined.items():
            self._joined.labels(*labels).inc(rows)
        for command, key in tally.commands:
            self._commands.labels(command).inc()
            log.info("Key %r %s.", key, _DONE[command])
        for model, rows in tally.rows.items():
            self._rows.labels(model).inc(rows)
            self._count_new_keys(model, rows, tally.new_keys[model])
        for model, checks in tally.checks.items():
            self._hits.labels(model, "later_data").inc(tally.hits[model])
            self._checks.labels(model, "later_data").inc(checks)
            self._pairs.labels(model, "later_data").inc(tally.pairs[model])
            recent = self._recent[model]
            recent.append((tally.hits[model], checks))
            while sum(checks for _, checks in recent) - recent[0][1] >= _RECENT_CHECKS:
                recent.popleft()
            # Only a part of the oldest counts, or one large checkpoint would hide what came next.
            excess, (hits, oldest) = sum(each for _, each in recent) - _RECENT_CHECKS, recent[0]
            if excess > 0 and len(recent) > 1:
                recent[0] = hits * (oldest - excess) / oldest, oldest - excess

    def _count_new_keys(self, model: str, rows: int, keys: int) -> None:
        self._latest_rows[model] += rows
        self._latest_keys[model] += keys
        if self._latest_rows[model] < _SCATTER_ROWS:
            return None
        rows, keys = self._latest_rows.pop(model), self._latest_keys.pop(model)
        if keys < 0.9 * rows:
            return self._scattered.discard(model)
        notice(
            ("keys", model),
            f"Model {model!r}: its last {rows:,} rows made {keys:,} new keys, and a key needs many "
            "rows. If its key is the id of a request or a user, choose another under a new name; "
            "a user belongs in cluster. max_keys limits a model's keys.",
        )
        return self._scattered.add(model)

    def expect(self, partitions: set[int]) -> None:
        """The partitions that should make progress from now on."""
        for number in self.progress.keys() - partitions:
            del self.progress[number], self.gatekeepers[number], self.arrivals[number]
        for number in partitions:
            self.progress.setdefault(number, Progress())
            self.arrivals.setdefault(number, defaultdict(TopicProgress))
            self.gatekeepers.setdefault(number, Gatekeeper(partial(self._inputs, number)))

    def has_backlog(self, number: int) -> bool:
        """Whether the partition, or a topic that this worker reads, is far from its end."""
        lag = max(self.progress[number].lag, sum(each.lag for each in self._of_sources()))
        return lag > _BACKLOG or self.is_catching_up

    @property
    def is_catching_up(self) -> bool:
        return any(each.is_catching_up for each in (*self.progress.values(), *self._of_sources()))

    def _of_sources(self) -> Iterator[Progress]:
        return (each for source in self.sources for _, each in source.progress())

    def _inputs(self, number: int, model: ModelConfig) -> list[Progress]:
        """The progress of each step that the model's rows take, or none if they are not read."""
        readers = [model.name] if model.topic else []
        if isinstance(model, Stream):
            readers += model.experiment, STAGE
        if number not in self.progress or self.unshared.intersection(readers):
            return []
        return [self.progress[number], *(self.arrivals[number][each] for each in readers)]

    def snapshot(self, boards: list[Board], ready: bool) -> "Snapshot":
        return Snapshot(
            *self._registry.collect(),
            gauge("ready", "1 once all assigned partitions are recovered.", "", {(): ready}),
            gauge("partitions", "Partitions being served.", "", {(): len(boards)}),
            *partitions(self._topic, self.progress, self.sources),
            mapping_warnings(self.sources, unshared=self.unshared, keys=self._scattered),
            gauge("level", "The nominal coverage.", "model", self._levels),
            *self._totals(boards),
            *pools(boards),
            gates(self.gatekeepers.values()),
            *single_keys(boards, self._max_series // 4),
        )

    def _totals(self, boards: list[Board]) -> Iterator[GaugeMetricFamily]:
        # The keys of a model that has left the config are still counted under its name.
        models = {*self._levels, *(model for board in boards for model, _ in +board.statuses)}
        keys = {
            (model, status): sum(board.statuses[model, status] for board in boards)
            for model in sorted(models)
            for status in STATUSES
        }
        yield gauge("keys", "Keys by status.", "model status", keys)
        warned = {at: sum(e.warnings[at] for e in boards) for at in product(self._levels, CODES)}
        yield gauge("warnings", "Keys that have each warning.", "model code", warned)
        hits, checks = dict[tuple[str, str], float](), dict[tuple[str, str], int]()
        for model in self._levels:
            hits[model, "truth"] = sum(board.hits[model] for board in boards)
            checks[model, "truth"] = sum(board.checks[model] for board in boards)
            hits[model, "later_data"] = sum(count for count, _ in self._recent[model])
            checks[model, "later_data"] = sum(count for _, count in self._recent[model])
        checks = {labels: count for labels, count in checks.items() if count}
        coverage = {labels: hits[labels] / count for labels, count in checks.items()}
        yield gauge("coverage", "Share of intervals that held.", "model basis", coverage)
        yield gauge("coverage_intervals", "Intervals behind the coverage.", "model basis", checks)


class Snapshot:
    """The metrics at one moment, which another thread can turn into text."""

    def __init__(self, *families: prometheus.Metric):
        self._families = families

    def collect(self) -> Iterable[prometheus.Metric]:
        return self._families

    def text(self) -> bytes:
        return prometheus.generate_latest(self)
