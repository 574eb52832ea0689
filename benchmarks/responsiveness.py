"""How soon a row shows in an update, and how soon updates flow again after a kill."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from benchmarks.report import spread, table
from benchmarks.rows import Rows
from benchmarks.workload import PARTITIONS, Filled
from core.arrays import Floats
from tests.kafka.harness import App, Broker, until

KEYS, SECONDS, ROUNDS = 1000, 20, 3
TURNS = 20  # of one row for every key, in a request


def latency(broker: Broker, folder: Path) -> None:
    """Each round first measures the full load, as the machine's speed wanders."""
    rows, rounds = Rows(KEYS), []
    with closing(Filled(broker, folder, rows, 6_000_000)) as filled:
        for _ in range(ROUNDS):
            rate = filled.time("streamci").rate / 2
            with closing(App(broker, folder, PARTITIONS)) as app:
                app.worker().ready()
                waits = _waits(app, rows, rate)
                rows.check(_latest(app), waits.size)
            rounds.append([rate, *np.percentile(waits, [50, 99, 100])])
    header = ["messages a second", "median, s", "p99, s", "longest, s"]
    figures = [spread(column) for column in zip(*rounds, strict=True)]
    table("From a row to its committed update, at half load", header, [figures])


def _waits(app: App, rows: Rows, rate: float) -> Floats:
    """For each row, the seconds from when it was due: a sender that lags counts against us."""
    requests = _requests(app, rows)
    turns = int(rate * SECONDS / KEYS / TURNS) * TURNS
    waits, seen = np.full((KEYS, turns), np.nan, np.float32), [0] * KEYS
    settings = {"group.id": "latency", "fetch.wait.max.ms": 20, "fetch.queue.backoff.ms": 5}
    with closing(Consumer(app.client | settings)) as consumer, ThreadPoolExecutor(1) as thread:
        topic = app.topics.intervals
        consumer.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
        due = time.monotonic() + 1 + np.arange(turns) * KEYS / rate
        sender = thread.submit(asyncio.run, _send(app, requests, due[TURNS - 1 :: TURNS]))
        while min(seen) < turns:
            if sender.done():
                sender.result()
            for message in consumer.consume(1000, 0.005):
                key, n = int(message.key()[4:]), orjson.loads(message.value())["n"]
                waits[key, seen[key] : n] = time.monotonic() - due[seen[key] : n]
                seen[key] = n
    return waits


def _requests(app: App, rows: Rows) -> list[ProduceRequest]:
    """Made beforehand: a producer in Python could not keep up, and would take a core."""
    requests = []
    for start in range(0, len(rows.values), TURNS * KEYS):
        batches = [
            DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 1 << 20) for _ in range(PARTITIONS)
        ]
        for i, (key, value) in enumerate(rows.records(start, start + TURNS * KEYS)):
            batches[i % PARTITIONS].append(i // PARTITIONS, None, key, value, [])
        built = [(number, bytes(batch.build())) for number, batch in enumerate(batches)]
        requests.append(ProduceRequest(None, -1, 30_000, [(app.topics.observations, built)]))
    return requests


async def _send(app: App, requests: list[ProduceRequest], times: Floats) -> None:
    client = AIOKafkaClient(bootstrap_servers=app.broker.address)
    await client.bootstrap()
    for i, due in enumerate(times):
        await asyncio.sleep(due - time.monotonic())
        answer = await client.send(client.get_random_node(), requests[i % len(requests)])
        assert not any(partition[1] for partition in answer.topics[0][1]), answer
    await client.close()


def _latest(app: App) -> dict[bytes, bytes]:
    return {record.key(): record.value() for record in app.read(app.topics.intervals)}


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
        rows.check(_latest(app), sent)
    lines = [["SIGKILL", spread(seconds["kill"])], ["SIGTERM", spread(seconds["stop"])]]
    table("Until the other worker has committed new rows of every key", ["after", "seconds"], lines)
