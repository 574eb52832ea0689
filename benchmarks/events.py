"""Events a second from a topic keyed by user, through both stages of one worker or of three."""

import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from benchmarks.report import ratio, spread, table
from benchmarks.rows import FEATURES
from benchmarks.shop import DISTINCT, Shop, avro_schema, protobuf_writer, rows_in
from benchmarks.workload import PARTITIONS, PEERS, peak_mib
from tests.kafka.harness import ROOT, App, Broker, Worker, until
from tests.kafka.registry import Apicurio
from tests.kafka.source import Source

ROUNDS, REPEATS = 3, 15
NUMBERS = [*(f"basket.{name}" for name in FEATURES), "amount"]
PLAIN = {"name": "shop", "where": "type == 'purchase'", "key": "experiment"}
PLAIN |= {"target": "amount", "features": NUMBERS[:-1]}
ARMS = PLAIN | {"features": [*NUMBERS[:-1], "variant"], "reference": {"variant": "A"}}
CLUSTERED = ARMS | {"cluster": "user.id", "lift": "variant"}
# Each has 1,000 keys and five features. Six differ in their target, and four more in their level.
TEN = [
    PLAIN
    | {"name": f"shop{i}", "target": NUMBERS[i % 6], "level": 0.95 - 0.05 * (i // 6)}
    | {"features": [each for each in NUMBERS if each != NUMBERS[i % 6]]}
    for i in range(10)
]


class Outcome(NamedTuple):
    rate: float  # This is in events a second.
    seconds: list[float]  # Each worker has used so much processor time.
    peak_mib: int


class Filled:
    def __init__(self, app: App, name: str, shop: Shop, write: Callable[[Any], bytes], *flags: str):
        self.app, self.shop, self._flags = app, shop, flags
        values = [bytes(memoryview(write(event))) for event in shop.events()]
        self.size = sum(map(len, values)) / len(values)
        self.source, keys = Source(app, name, PARTITIONS), [b"%d" % each for each in shop.users]
        for _ in range(REPEATS):
            self.source.send(zip(keys, values, strict=True))

    def ours(self, models: Sequence[dict[str, Any]] = (PLAIN,), workers: int = 1) -> Outcome:
        with closing(App(self.app.broker, self.app.folder, PARTITIONS)) as app:
            app.configure("".join(_as_toml({"topic": self.source.name} | each) for each in models))
            go = app.folder / f"{app.connection.app_id}.go"
            for number in range(workers):
                app.workers.append(worker := Worker(app, f"{go.stem}-{number}", []))
                own = *app.flags, "--port", worker.port, "--data-dir", worker.data_dir
                timed = sys.executable, "-m", "benchmarks.timed_source", "--config", app.config
                worker.run([*timed, *own, *self._flags], cwd=ROOT, env=os.environ | {"GO": str(go)})
            until(lambda: _have_shared(app.workers), describe=app.logs)
            before = list(map(_processor_seconds, app.workers))
            go.touch()
            latest, outcome = self._finish(app, len(models), before)
        for model in models:
            self.shop.check_estimates(latest, REPEATS, model)
        return outcome

    def kafka_streams(self, program: str = "Events", *more: object) -> Outcome:
        with closing(App(self.app.broker, self.app.folder, PARTITIONS)) as app:
            group, topic = app.connection.app_id, self.source.name
            app.cluster.ensure(app.topics.intervals, PARTITIONS)
            app.workers.append(worker := Worker(app, group, []))
            java = "java", "-XX:+UseParallelGC", "-Xms1g", "-cp", f"{PEERS}/java/*:{PEERS}/java"
            worker.run([*java, program, app.broker.address, group, topic, worker.data_dir, *more])
            latest, outcome = self._finish(app, 1, [0])
        self.shop.check_sums(latest, REPEATS)
        return outcome

    def _finish(
        self, app: App, models: int, before: list[float]
    ) -> tuple[dict[bytes, bytes], Outcome]:
        """Time runs from the first event until a consumer has the last update."""
        latest = _await_rows(app, models * REPEATS * int(self.shop.is_purchase.sum()))
        ended, after = time.time(), list(map(_processor_seconds, app.workers))
        started = min(
            map(float, re.findall(r"^start (\S+)", "".join(e.log() for e in app.workers), re.M))
        )
        seconds = [b - a for a, b in zip(before, after, strict=True)]
        peak = max(map(peak_mib, app.workers))
        for worker in app.workers:
            worker.kill()
        delete_topics(app)
        return latest, Outcome(REPEATS * DISTINCT / (ended - started), seconds, peak)


def _as_toml(model: dict[str, Any]) -> str:
    lines = (f"{name} = {orjson.dumps(value).decode()}\n" for name, value in model.items())
    return "[[model]]\n" + "".join(lines).replace('":"', '" = "')


def _have_shared(workers: list[Worker]) -> bool:
    counts = [sum(each.metric("streamci_partitions")) for each in workers]
    return sum(counts) == PARTITIONS and min(counts) >= PARTITIONS // len(workers)


def _processor_seconds(worker: Worker) -> float:
    fields = Path(f"/proc/{worker.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _await_rows(app: App, total: int) -> dict[bytes, bytes]:
    latest: dict[bytes, bytes] = {}
    counts: dict[bytes, int] = {}
    with closing(Consumer(app.client | {"group.id": "watcher"})) as watcher:
        topic = app.topics.intervals
        watcher.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
        while sum(counts.values()) < total:
            assert all(each.running for each in app.workers), app.logs()
            for record in watcher.consume(10_000, 0.05):
                key = record.key()
                latest[key], counts[key] = record.value(), rows_in(record.value())
    return latest


def delete_topics(app: App) -> None:
    made = [each for each in app.admin.list_topics(timeout=60).topics if app.flags[-1] in each]
    for deletion in app.admin.delete_topics(made).values():
        deletion.result()


def _race(entries: dict[str, Callable[[], Outcome]]) -> dict[str, list[Outcome]]:
    rounds = [{name: run() for name, run in entries.items()} for _ in range(ROUNDS)]
    return {name: [each[name] for each in rounds] for name in entries}


def _line(found: dict[str, list[Outcome]], ours: str, theirs: str) -> list[str]:
    a, b = ([each.rate for each in found[name]] for name in (ours, theirs))
    costs = [1e6 * sum(each.seconds) / (REPEATS * DISTINCT) for each in found[ours]]
    peak = max(each.peak_mib for each in found[ours])
    return [ours, theirs, spread(a), spread(b), ratio(a, b), spread(costs), str(peak)]


def measure(broker: Broker, folder: Path) -> None:
    registry, shop, schema = Apicurio(folder).start(), Shop(1), folder / "event.avsc"
    schema.write_bytes(orjson.dumps(avro_schema(shop)))
    flags = "--schema-registry", registry.url
    with closing(App(broker, folder)) as app:
        try:
            plain = Filled(app, "json", shop, orjson.dumps)
            fifth = Filled(app, "fifth", Shop(0.2), orjson.dumps)
            avro = Filled(app, "avro", shop, registry.avro("avro", avro_schema(shop)), *flags)
            proto = Filled(app, "proto", shop, protobuf_writer(registry, "proto"), *flags)
            entries = {
                "JSON": plain.ours,
                "Kafka Streams": plain.kafka_streams,
                "JSON, a fifth used": fifth.ours,
                "Kafka Streams, a fifth used": fifth.kafka_streams,
                "Avro": avro.ours,
                "Kafka Streams on Avro": lambda: avro.kafka_streams("AvroEvents", schema),
                "Protobuf": proto.ours,
                "two arms": lambda: plain.ours([ARMS]),
                "with cluster and lift": lambda: plain.ours([CLUSTERED]),
                "ten models": lambda: plain.ours(TEN),
                "three workers": lambda: plain.ours(workers=3),
            }
            found = _race(entries)
        finally:
            registry.kill()
        delete_topics(app)
    pairs = [
        ("JSON", "Kafka Streams"),
        ("JSON, a fifth used", "Kafka Streams, a fifth used"),
        ("Avro", "Kafka Streams on Avro"),
        *((each, "JSON") for each in ("Avro", "Protobuf", "ten models", "three workers")),
        ("with cluster and lift", "two arms"),
    ]
    header = ["streamci", "against", "a second", "its", "ratio", "our µs of CPU", "our peak MiB"]
    title = f"Events of {plain.size:.0f} bytes as JSON, {avro.size:.0f} as Avro"
    table(title, header, [_line(found, *pair) for pair in pairs])
    three, one = ([each.seconds for each in found[name]] for name in ("three workers", "JSON"))
    cells = (
        ratio([*map(max, three)], [*map(sum, three)]),
        ratio([*map(sum, three)], [*map(sum, one)]),
    )
    table("Three workers' CPU time", ["the busiest one's share", "together, against one"], [cells])
