"""How soon a row shows in an update, and how soon updates flow again after a kill."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from benchmarks.report import spread, table
from benchmarks.workload import PARTITIONS, Filled, Rows
from core.arrays import Floats
from tests.kafka.harness import App, Broker, until

KEYS, SECONDS, ROUNDS = 1000, 30, 3


def latency(broker: Broker, folder: Path) -> None:
    """Each round first measures the full load, as the machine's speed wanders."""
    rows, rounds = Rows(KEYS), []
    with closing(Filled(broker, folder, rows, 2_000_000)) as filled:
        for _ in range(ROUNDS):
            rate = filled.time("streamci").rate / 2
            with closing(App(broker, folder, PARTITIONS)) as app:
                app.worker().ready()
                waits = _waits(app, rows, rate)
                rows.check(app.latest(), waits.size)
            rounds.append([rate, *np.percentile(waits, [50, 99, 100])])
    header = ["messages a second", "median, s", "p99, s", "longest, s"]
    figures = [spread(column) for column in zip(*rounds, strict=True)]
    table("From a row to its committed update, at half load", header, [figures])


def _waits(app: App, rows: Rows, rate: float) -> Floats:
    """For each row, the seconds from when it was due: a sender that lags counts against us."""
    turns = int(rate * SECONDS / KEYS)  # each sends one row for every key
    waits, seen = np.full((KEYS, turns), np.nan), [0] * KEYS
    # Fewer, larger requests leave more of the machine to the worker.
    batching = {"partitioner": "murmur2_random", "enable.idempotence": True, "linger.ms": 50}
    producer = Producer(app.client | batching)
    settings = {"group.id": "latency", "fetch.wait.max.ms": 20, "fetch.queue.backoff.ms": 5}
    with closing(Consumer(app.client | settings)) as consumer:
        topic = app.topics.intervals
        consumer.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
        producer.list_topics(app.topics.observations)
        due, turn = time.monotonic() + np.arange(turns) * KEYS / rate, 0
        while min(seen) < turns:
            if turn < turns and time.monotonic() > due[turn]:
                for key, value in rows.records(turn * KEYS, (turn + 1) * KEYS):
                    producer.produce(app.topics.observations, value, key)
                producer.poll(0)
                turn += 1
            for message in consumer.consume(1000, 0.005):
                key, n = int(message.key()[4:]), orjson.loads(message.value())["n"]
                waits[key, seen[key] : n] = time.monotonic() - due[seen[key] : n]
                seen[key] = n
    return waits


def takeover(broker: Broker, folder: Path) -> None:
    rows, seconds = Rows(KEYS), {"kill": [], "stop": []}
    with closing(App(broker, folder, PARTITIONS)) as app:
        victim, sent = app.worker(), 0
        app.worker().ready()
        for how in ["kill", "stop"] * ROUNDS:
            until(lambda: victim.metric("streamci_partitions") == [PARTITIONS / 2])
            for timed in (False, True):
                start = time.monotonic()
                if timed:
                    getattr(victim, how)()
                app.send(rows.records(sent, sent := sent + 10 * KEYS))
                app.settle()
            seconds[how].append(time.monotonic() - start)
            victim.start()
        rows.check(app.latest(), sent)
    lines = [["SIGKILL", spread(seconds["kill"])], ["SIGTERM", spread(seconds["stop"])]]
    table("Until the other worker has committed new rows of every key", ["after", "seconds"], lines)
