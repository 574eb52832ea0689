"""Real Apache Kafka and real worker processes, on loopback."""

import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import orjson
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource
from prometheus_client.parser import text_string_to_metric_families

from streamci.config import load_config
from streamci.errors import Unreachable
from streamci.kafka.cluster import Cluster
from streamci.kafka.connection import Connection
from streamci.keys import storage
from streamci.keys.updates import report
from tests.observations import as_bytes, replay

ROOT = Path(__file__).parents[2]
STREAMCI = [sys.executable, "-m", "streamci.cli"]
_CLAIMS = []


def free_port():
    """Below the range that the system hands out, so that it stays free while its server is down.

    Its twin in UDP is held from now on, which keeps tests that run beside this one off it.
    """
    claim = socket.socket(type=socket.SOCK_DGRAM)
    while True:
        address = "127.0.0.1", 10_000 + secrets.randbelow(9000)
        with suppress(OSError), socket.create_server(address):
            claim.bind(address)
            _CLAIMS.append(claim)
            return address[1]


def until(condition, seconds=60, describe=str):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"not within {seconds} s\n{describe()}"
        time.sleep(0.1)
    return found


def answer(question, *arguments):
    """From a broker that may be starting, or paused."""

    def attempt():
        with suppress(KafkaException):
            return [question(*arguments)]

    return until(attempt)[0]


def streamci(*arguments, **options):
    command = [*STREAMCI, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, **options)


class Process:
    def __init__(self, log):
        self._log, self.process = log, None

    def run(self, command, **options):
        if self._log.exists():  # for whoever looks into a failure
            with self._log.with_suffix(".earlier").open("a") as earlier:
                earlier.write(self.log())
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, **options
            )
        return self

    def log(self):
        return self._log.read_text()

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)


class Broker(Process):
    client_settings = None

    def __init__(self, folder, *settings, port=None):
        folder.mkdir(parents=True, exist_ok=True)
        super().__init__(folder / "output")
        self.folder, self.port, self.flags = folder, port or free_port(), []
        self._settings = [
            "auto.create.topics.enable=false",
            "log.cleaner.backoff.ms=500",
            *settings,
        ]

    @property
    def address(self):
        return f"127.0.0.1:{self.port}"

    def start(self, **options):
        command = [ROOT / "deploy/kafka/start", "--port", self.port, "--data-dir", self.folder]
        command += [word for each in self._settings for word in ("--set", each)]
        self.run(command + self.flags, **options)
        until(lambda: "Kafka Server started" in self.log() or not self.running, 600, self.log)
        assert self.running, self.log()
        return self


class Worker(Process):
    def __init__(self, app, name, flags):
        super().__init__(app.folder / f"{name}.log")
        self.port, self.data_dir = free_port(), app.folder / name
        shared = app.flags[:2] if "--app-id" in flags else app.flags
        self._flags = ["worker", *shared, "--port", self.port, "--data-dir", self.data_dir]
        self._flags += [*(["--config", app.config] if app.config else []), *flags]

    def start(self, *flags, sabotage=None, release=None, **options):
        """`release` is the folder into which an earlier one was installed."""
        program = [sys.executable, "-m", "tests.kafka.sabotage", sabotage] if sabotage else STREAMCI
        if release:
            package = "agents" if (release / "agents").exists() else "streamci"
            program = [sys.executable, "-m", f"{package}.cli"]
        return self.run([*program, *self._flags, *flags], cwd=release or ROOT, **options)

    def get(self, path):
        """Status, body and headers; the status is 0 if nothing listens."""
        with suppress(OSError), closing(HTTPConnection("127.0.0.1", self.port, timeout=30)) as http:
            http.request("GET", path)
            response = http.getresponse()
            return response.status, response.read(), response.headers
        return 0, b"", {}

    def ready(self):
        until(lambda: self.get("/readyz")[0] == 200 or not self.running, 180, self.log)
        assert self.running, self.log()
        return self

    def metric(self, name, **labels):
        """The values of the samples that have these labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1].decode())
        return [
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and sample.labels.items() >= labels.items()
        ]

    def last_words(self):
        """The one line with which it stopped by itself."""
        until(lambda: not self.running, describe=self.log)
        assert self.process.returncode == 1 and "Traceback" not in self.log(), self.log()
        return self.log().splitlines()[-1]


class App:
    """One application's topics and workers."""

    def __init__(self, broker, folder, partitions=4, app_id=None):
        self.broker, self.folder, self.config, self.workers = broker, folder, None, []
        app_id = app_id or f"test-{secrets.token_hex(4)}"
        self.connection = Connection(
            broker=broker.address,
            app_id=app_id,
            partitions=partitions,
            kafka=broker.client_settings,
        )
        self.topics, self.partitions = self.connection.topics, partitions
        self.flags = ["--broker", broker.address, "--app-id", self.connection.app_id]
        self.client = self.connection.for_librdkafka()
        self.admin, self.cluster = AdminClient(self.client), until(self._connect)
        self.cluster.ensure(self.topics.observations, partitions)
        self._group = Consumer(
            self.client
            | {"group.id": self.connection.app_id, "isolation.level": "read_uncommitted"}
        )
        self.producer = Producer(
            self.client | {"enable.idempotence": True, "partitioner": "murmur2_random"}
        )

    def _connect(self):
        with suppress(Unreachable):
            return Cluster(self.connection)

    def configure(self, text):
        self.config = self.folder / "config.toml"
        self.config.write_text(text)

    def worker(self, *flags, **options):
        self.workers.append(Worker(self, f"worker-{len(self.workers)}", flags))
        return self.workers[-1].start(**options)

    def close(self):
        for worker in self.workers:
            worker.kill()
        self._group.close()

    def logs(self):
        return "\n".join(worker.log()[-3000:] for worker in self.workers)

    def transactional_producer(self):
        name = f"{self.connection.app_id}-sender"
        producer = Producer(
            self.client | {"transactional.id": name, "transaction.timeout.ms": 900_000}
        )
        producer.init_transactions(120)
        return producer

    def send(self, records, partition=-1, topic=None, producer=None):
        """(key, message) pairs. A message that is not bytes or None is sent as JSON."""
        producer = self.producer if producer is None else producer
        for key, message in records:
            while len(producer) > 50_000:
                producer.poll(0.05)
            producer.produce(topic or self.topics.observations, as_bytes(message), key, partition)
        assert producer.flush(300) == 0

    def set(self, topic, **settings):
        entries = [
            ConfigEntry(name.replace("_", "."), str(x), incremental_operation=AlterConfigOpType.SET)
            for name, x in settings.items()
        ]
        resource = ConfigResource(ConfigResource.Type.TOPIC, topic, incremental_configs=entries)
        answer(lambda: self.admin.incremental_alter_configs([resource])[resource].result())
        wanted = {entry.name: entry.value for entry in entries}
        until(lambda: answer(self.cluster.settings, topic).items() >= wanted.items())

    def committed(self, topic=None, partitions=None):
        numbers = range(partitions or self.partitions)
        asked = [TopicPartition(topic or self.topics.observations, n) for n in numbers]
        return [max(0, each.offset) for each in answer(self._group.committed, asked, 10)]

    def settle(self, seconds=90, topic=None, partitions=None):
        """Wait until all that was sent is checkpointed."""
        topic, partitions = topic or self.topics.observations, partitions or self.partitions
        ends = [answer(self.cluster.offsets, topic, each)[1] for each in range(partitions)]

        def has_settled():
            return all(map(int.__ge__, self.committed(topic, partitions), ends))

        until(has_settled, seconds, self.logs)
        time.sleep(0.1)  # the commit's markers reach each topic separately

    def read(self, topic):
        """Every committed record."""
        settings = {"group.id": os.urandom(4).hex(), "enable.partition.eof": True}
        settings |= {
            "fetch.wait.max.ms": 20,
            "fetch.queue.backoff.ms": 5,
            "enable.auto.commit": False,
        }
        behind, records = set(range(answer(self.cluster.describe, topic).partitions)), []
        with closing(Consumer(self.client | settings)) as consumer:
            consumer.assign([TopicPartition(topic, each, OFFSET_BEGINNING) for each in behind])
            while behind:
                for record in consumer.consume(10_000, 0.05):
                    if record.error() is None:
                        records.append(record)
                    elif record.error().code() == KafkaError._PARTITION_EOF:
                        behind.discard(record.partition())
        return records

    def updates(self):
        return [orjson.loads(record.value()) for record in self.read(self.topics.intervals)]

    def latest(self):
        return {update["key"]: update for update in self.updates()}

    def dead_letters(self):
        return [orjson.loads(record.value()) for record in self.read(self.topics.dead_letters)]

    def states(self):
        last = {record.key(): record.value() for record in self.read(self.topics.changelog)}
        return {key: state for key, state in last.items() if state and key < b"\xff"}

    def assert_exact(self):
        """The outcome is that of applying the input topic once, a message at a time."""
        self.settle(300)
        messages = defaultdict(list)
        for each in self.read(self.topics.observations):
            messages[each.partition()].append((each.offset(), each.key(), each.value()))
        states, refused, counts = replay(config := load_config(self.config), messages)
        expected = {key.encode(): storage.encode(s) for key, s in states.items() if s.exists}
        stored = self.states()

        def as_reported(key, data):
            """A state also notes the `level` of its last update, which a replay never makes."""
            report(state := storage.decode(key.decode(), config.model_for(key.decode()), data))
            return data and storage.encode(state)

        unlike = [key for key in expected | stored if expected.get(key) != stored.get(key)]
        wrong = [
            k for k in unlike if as_reported(k, expected.get(k)) != as_reported(k, stored.get(k))
        ]
        assert not wrong, f"{len(wrong)} keys have a wrong state, such as {wrong[0]}\n{self.logs()}"
        sources = [letter["source"] for letter in self.dead_letters()]
        letters = [tuple(each.values()) for each in sources if "topic" not in each]
        assert sorted(letters) == sorted(refused), "dead letters were lost or repeated"
        reached = {}
        for update in self.updates():
            key, offset = update["key"], update["source"]["offset"]
            assert offset >= reached.get(key, 0) and update["n"] == counts[key][offset], update
            reached[key] = offset
        assert reached == {key: states[key].offset for key in counts}, "an update was lost"


def placeless(update):
    """Without what follows from offsets, which a file and a topic do not share."""
    return update | {"source": None, "run": None}
