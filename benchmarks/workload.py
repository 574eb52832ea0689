"""A filled topic, and a contestant's run through it."""

import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import Consumer, Producer, TopicPartition

from benchmarks.rows import Rows
from tests.kafka.harness import ROOT, App, Broker, Worker

PARTITIONS = 8
PEERS = ROOT / "build/peers"  # `make bench` fills it
OURS = "streamci", "clustered", "release_1", "release_2"


class Outcome(NamedTuple):
    seconds: float
    rate: float  # messages a second
    gap: float  # the longest that a partition went without a commit
    peak_mib: int
    worker: Worker


class Filled:
    def __init__(
        self, broker: Broker, folder: Path, rows: Rows, messages: int, codec: str = "none"
    ):
        self.app, self.rows, self.messages = App(broker, folder, PARTITIONS), rows, messages
        settings = {"partitioner": "murmur2_random", "enable.idempotence": True}
        producer = Producer(self.app.client | settings | {"compression.type": codec})
        self.app.send(rows.records(0, messages), producer=producer)

    def close(self) -> None:
        self.app.close()
        self.app.cluster.delete_own_topics()

    def time(self, name: str) -> Outcome:
        with self.run(name) as outcome:
            return outcome

    @contextmanager
    def run(self, name: str) -> Iterator[Outcome]:
        """From the first record until the last offset is committed, and our last update is out."""
        app, topic = self.app, self.app.topics.observations
        group = f"{app.connection.app_id}-{secrets.token_hex(3)}"
        app.cluster.ensure(f"{group}.intervals", PARTITIONS)
        worker = Worker(app, group, ["--app-id", group, "--observations-topic", topic])
        worker.run(self._command(name, group, worker), cwd=ROOT)
        try:
            if name == "limit":
                assert worker.process.wait() == 0, worker.log()
                end, seen = map(float, worker.log().split("end ")[1].split())
                assert seen == self.messages
                commits, peak, updated = [[end]], 0, 0.0
            else:
                commits = self._watch_commits(group, worker)
                updated, peak = self._watch_updates(group), peak_mib(worker)
                self._check(name, group)
            start = float(worker.log().split("start ")[1].split()[0])
            # The peers are not charged for updates that follow their last commit.
            seconds = max(*map(max, commits), updated * (name in OURS)) - start
            gap = max(b - a for each in commits for a, b in zip([start, *each], each, strict=False))
            yield Outcome(seconds, self.messages / seconds, gap, peak, worker)
        finally:
            worker.kill()
            made = [each for each in app.admin.list_topics(timeout=60).topics if group in each]
            for deletion in app.admin.delete_topics(made).values():
                deletion.result()

    def _command(self, name: str, group: str, worker: Worker) -> list[object]:
        broker, topic = self.app.broker.address, self.app.topics.observations
        if name == "kafka_streams":
            java = ["java", "-XX:+UseParallelGC", "-Xms1g", "-cp", f"{PEERS}/java/*:{PEERS}/java"]
            return [*java, "Sums", broker, group, topic, worker.data_dir]
        if name in OURS:
            flags = ["--broker", broker, "--app-id", group, "--observations-topic", topic]
            flags += ["--port", worker.port, "--data-dir", worker.data_dir]
            timed = [sys.executable, "-P", ROOT / "benchmarks/timed_worker.py"]
            if name == "clustered":
                self.app.configure('[[model]]\ncluster = "user"')
                flags += ["--config", self.app.config]
            command = [*timed, "agents" if name == "release_1" else "streamci", *flags]
            if name.startswith("release"):
                return ["env", f"PYTHONPATH={PEERS}/{name.replace('_', '-')}", *command]
            return command
        sizes = self.messages // len(self.rows.keys), self.messages
        arguments = name, broker, group, topic, worker.data_dir, *sizes
        apart = ["env", f"PYTHONPATH={PEERS}/quix"] if name == "quix_streams" else []
        return [*apart, sys.executable, "-m", "benchmarks.python_peers", *arguments]

    def _watch_commits(self, group: str, worker: Worker) -> list[list[float]]:
        """For each partition, the times at which its offset was seen to have moved."""
        asked = [TopicPartition(self.app.topics.observations, each) for each in range(PARTITIONS)]
        settings = self.app.client | {"group.id": group, "isolation.level": "read_uncommitted"}
        seen: list[dict[int, float]] = [{} for _ in asked]
        with closing(Consumer(settings)) as watcher:
            while sum(max(offsets, default=0) for offsets in seen) < self.messages:
                assert worker.running, worker.log()
                time.sleep(0.05)
                for each in watcher.committed(asked, 60):
                    if each.offset > 0:
                        seen[each.partition].setdefault(each.offset, time.time())
        return [list(offsets.values()) for offsets in seen if offsets]

    def _watch_updates(self, group: str) -> float:
        """When the last update was written, as those that a backlog has put off come afterwards."""
        asked = [TopicPartition(f"{group}.intervals", each) for each in range(PARTITIONS)]
        seen, moved = None, time.time()
        with closing(Consumer(self.app.client | {"group.id": "watcher"})) as watcher:
            while time.time() < moved + 3:
                if (ends := [watcher.get_watermark_offsets(each, 60) for each in asked]) != seen:
                    seen, moved = ends, time.time()
                time.sleep(0.05)
        return moved

    def _check(self, name: str, group: str) -> None:
        rows = self.rows
        check = dict.fromkeys(OURS[1:], rows.check_estimates) | {"kafka_streams": rows.check_sums}
        latest = {record.key(): record.value() for record in self.app.read(f"{group}.intervals")}
        check.get(name, rows.check)(latest, self.messages)
        if bad := self.messages - rows.good(self.messages):
            assert len(self.app.read(f"{group}.dead-letters")) == bad


def peak_mib(worker: Worker) -> int:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) >> 10
