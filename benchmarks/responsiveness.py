"""How soon a row shows in an update, and how soon updates flow again after a kill."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from benchmarks.report import spread, table
from benchmarks.workload import PARTITIONS, Filled, Rows
from tests.kafka.harness import App, Broker, until

KEYS, SECONDS = 1000, 30


def latency(broker: Broker, folder: Path) -> None:
    rows = Rows(KEYS)
    with closing(Filled(broker, folder, rows, 2_000_000)) as filled:
        rate = filled.time("streamci").rate / 2
    with closing(App(broker, folder, PARTITIONS)) as app:
        app.worker().ready()
        turns = int(rate * SECONDS / KEYS)  # each sends one row for every key
        waits, seen = np.full((KEYS, turns), np.nan), [0] * KEYS
        settings = {"group.id": "latency", "fetch.wait.max.ms": 20, "fetch.queue.backoff.ms": 5}
        with closing(Consumer(app.client | settings)) as consumer:
            topic = app.topics.intervals
            consumer.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
            # A wait runs from when the row was due, so a sender that lags counts against us.
            due, turn = time.monotonic() + np.arange(turns) * KEYS / rate, 0
            while min(seen) < turns:
                if turn < turns and time.monotonic() > due[turn]:
                    for key, value in rows.records(turn * KEYS, (turn + 1) * KEYS):
                        app.producer.produce(app.topics.observations, value, key)
                    app.producer.poll(0)
                    turn += 1
                for message in consumer.consume(1000, 0.001):
                    key, n = int(message.key()[4:]), orjson.loads(message.value())["n"]
                    waits[key, seen[key] : n] = time.monotonic() - due[seen[key] : n]
                    seen[key] = n
        rows.check(app.latest(), turns * KEYS)
    figures = (f"{value:.2f}" for value in np.percentile(waits, [50, 99, 100]))
    header = ["messages a second", "median, s", "p99, s", "longest, s"]
    table("From a row to its committed update, at half load", header, [[f"{rate:,.0f}", *figures]])


def takeover(broker: Broker, folder: Path) -> None:
    rows, seconds = Rows(KEYS), {"kill": [], "stop": []}
    with closing(App(broker, folder, PARTITIONS)) as app:
        victim, sent = app.worker(), 0
        app.worker().ready()
        for how in ["kill", "stop"] * 3:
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
