"""A filled topic, and a contestant's run through it."""

import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from confluent_kafka import Consumer, TopicPartition

from core import Model
from tests.kafka.harness import App, Broker, Worker, until

FEATURES = "price", "distance", "hour", "temperature", "discount"
PARTITIONS = 8


class Rows:
    """A million rows of five features, dealt out to the keys in turn, and again from the start."""

    def __init__(self, keys: int, rows_a_message: int = 1):
        rng = np.random.default_rng(0)
        X = (rng.normal(size=(1_000_000, 5)) * [5, 300, 4, 8, 0.1] + [20, 1000, 12, 15, 0]).round(3)
        y = (X @ [-3, 0.05, 1, 0.5, 40] + rng.normal(0, 10, len(X))).round(3)
        self.keys = [f"key-{key}".encode() for key in range(keys)]
        self.X, self.y = X.reshape(-1, rows_a_message, 5), y.reshape(-1, rows_a_message)
        shaped = (X, y) if rows_a_message == 1 else (self.X.transpose(0, 2, 1), self.y)
        values = (
            orjson.dumps({"x": dict(zip(FEATURES, x.tolist(), strict=True)), "y": target.tolist()})
            for x, target in zip(*shaped, strict=True)
        )
        self.values = [bytes(memoryview(value)) for value in values]  # orjson's hold 4 kB each

    def records(self, start: int, end: int) -> Iterator[tuple[bytes, bytes]]:
        keys, values = self.keys, self.values
        return ((keys[i % len(keys)], values[i % len(values)]) for i in range(start, end))

    def check(self, latest: dict[str, dict], messages: int) -> None:
        """Every key's n, and to the last bit the intervals of up to a thousand of them."""
        assert len(latest) == len(self.keys)
        assert {update["n"] for update in latest.values()} == {self.rows_a_key(messages)}
        for number, key in list(enumerate(self.keys))[:1000]:
            own, model = np.arange(number, messages, len(self.keys)) % len(self.values), Model()
            model.update(self.X[own].reshape(-1, 5), self.y[own].ravel())
            found = [each["upper"] for each in latest[key.decode()]["coefficients"]]
            np.testing.assert_array_equal(np.array(found, float), model.result().upper)

    def rows_a_key(self, messages: int) -> int:
        return messages // len(self.keys) * self.y.shape[1]


class Outcome(NamedTuple):
    seconds: float
    rate: float  # messages a second
    peak_mib: int
    worker: Worker


class Filled:
    def __init__(self, broker: Broker, folder: Path, rows: Rows, messages: int):
        self.app, self.rows, self.messages = App(broker, folder, PARTITIONS), rows, messages
        self.app.send(rows.records(0, messages))

    def close(self) -> None:
        self.app.close()
        self.app.cluster.delete_own_topics()

    def time(self, name: str) -> Outcome:
        with self.run(name) as outcome:
            return outcome

    @contextmanager
    def run(self, name: str) -> Iterator[Outcome]:
        """From the first record until the last update is out and the last offset is committed."""
        app, topic = self.app, self.app.topics.observations
        group = f"{app.connection.app_id}-{secrets.token_hex(3)}"
        app.cluster.ensure(f"{group}.intervals", PARTITIONS)
        worker = Worker(app, group, ["--app-id", group, "--observations-topic", topic])
        arguments = [name, app.broker.address, group, topic, worker.data_dir]
        arguments += [self.rows.rows_a_key(self.messages), self.messages, worker.port]
        worker.run([sys.executable, "-m", "benchmarks.contestants", *arguments])
        try:
            if name == "limit":
                assert worker.process.wait() == 0, worker.log()
                end, seen = map(float, worker.log().split("end ")[1].split())
                assert seen == self.messages
                peak = 0
            else:
                end = self._wait_for_commits(group, worker)
                peak = peak_mib(worker)
                self.rows.check(until(lambda: self._final_updates(group)), self.messages)
            seconds = end - float(worker.log().split("start ")[1].split()[0])
            yield Outcome(seconds, self.messages / seconds, peak, worker)
        finally:
            worker.kill()

    def _wait_for_commits(self, group: str, worker: Worker) -> float:
        asked = [TopicPartition(self.app.topics.observations, each) for each in range(PARTITIONS)]
        settings = self.app.client | {"group.id": group, "isolation.level": "read_uncommitted"}
        with closing(Consumer(settings)) as watcher:
            while sum(max(0, each.offset) for each in watcher.committed(asked, 60)) < self.messages:
                assert worker.running, worker.log()
                time.sleep(0.05)
            return time.time()

    def _final_updates(self, group: str) -> dict[str, dict] | None:
        last = {record.key(): record.value() for record in self.app.read(f"{group}.intervals")}
        latest = {key.decode(): orjson.loads(value) for key, value in last.items()}
        total = sum(update["n"] for update in latest.values())
        return latest if total >= self.messages * self.rows.y.shape[1] else None


def peak_mib(worker: Worker) -> int:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) >> 10
