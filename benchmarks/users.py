"""An experiment by user: its rate against Kafka Streams, its delay, and ten million users."""

import re
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from benchmarks import segment
from benchmarks.events import delete_topics
from benchmarks.report import ratio, spread, table
from benchmarks.segment import EXPERIMENTS, METRICS, History
from benchmarks.workload import PARTITIONS, PEERS, peak_mib
from core.arrays import Floats
from tests.experiments import as_toml
from tests.kafka.harness import ROOT, App, Broker, Worker
from tests.kafka.source import Source

ROUNDS, LIVE_SECONDS = 3, 30
LOADS = 1 / 2, 1 / 4, 1 / 10  # The last round ends with live events, at these shares of our rate.
Latest = dict[bytes, bytes]


class Filled:
    def __init__(self, app: App, history: History):
        self.app, self.history, self._expected = app, history, history.expected()
        self.topics = [Source(app, name, PARTITIONS) for name in ("assignments", "tracks")]
        self.topics[0].send(history.assignments())
        self.topics[1].send(history.tracks())
        self._sent, self._seen = list[float](), list[float]()  # These are of the live orders.

    @contextmanager
    def started(self, is_ours: bool) -> Iterator[tuple[App, Worker, float]]:
        """Once it has the right answer, with its events a second."""
        with closing(App(self.app.broker, self.app.folder, PARTITIONS)) as app:
            group, names = app.connection.app_id, [each.name for each in self.topics]
            app.cluster.ensure(app.topics.intervals, PARTITIONS)
            app.configure(as_toml(segment.config(*names)))
            app.workers.append(worker := Worker(app, group, []))
            if is_ours:
                own = *app.flags, "--port", worker.port, "--data-dir", worker.data_dir
                timed = sys.executable, "-m", "benchmarks.timed_source", "--config", app.config
                worker.run([*timed, *own], cwd=ROOT)
            else:
                java = "java", "-XX:+UseParallelGC", "-Xms1g", "-cp", f"{PEERS}/java/*:{PEERS}/java"
                worker.run(
                    [*java, "Users", app.broker.address, group, names[0], worker.data_dir, names[1]]
                )
            read = _of_updates if is_ours else _of_sums
            _watch(app, lambda latest: np.allclose(read(latest), self._expected, 1e-10, 0))
            started = float(re.findall(r"^start (\S+)", worker.log(), re.M)[0])
            yield app, worker, self.history.count / (time.time() - started)
            worker.kill()
            shutil.rmtree(worker.data_dir)
            delete_topics(app)

    def delays(self, app: App, rate: float) -> list[float]:
        """From a user's order to an update that has it, beside tracks that come at this rate."""
        sent, seen, first = self._sent, self._seen, len(self._sent)
        tracks = islice(self.history.tracks(), int(rate * LIVE_SECONDS))
        events = [(None, each.replace(b"ajs-", b"%d-" % first)) for _, each in tracks]
        shown = b'"experiment_id":"probe","variation":"%b"'
        stamp = b"2026-01-01T00:00:00"
        self.topics[0].send(
            (
                None,
                segment.event(
                    b"Experiment Viewed", -1 - n, stamp, 0, shown % (b"B" if n % 2 else b"control")
                ),
            )
            for n in range(1000)
        )

        def feed() -> None:
            count, start = 0, time.time()
            while (elapsed := time.time() - start) < LIVE_SECONDS:
                due = int(rate * elapsed)
                order = segment.event(b"Order Completed", -1 - len(sent), stamp, 1, b'"revenue":1')
                sent.append(time.time())
                self.topics[1].send([*events[count:due], (None, order)])
                count = due
                time.sleep(0.1)

        def has_all(latest: Latest) -> bool:
            if update := latest.get(b"shop/probe/revenue"):
                total = np.nan_to_num(_mean(found := orjson.loads(update)) * found["n"])
                seen.extend([time.time()] * (round(total) - len(seen)))
            return not feeder.is_alive() and len(seen) == len(sent)

        (feeder := threading.Thread(target=feed)).start()
        _watch(app, has_all)
        return np.subtract(seen, sent)[first:].tolist()


def _watch(app: App, is_done: Callable[[Latest], bool]) -> None:
    latest: Latest = {}
    with closing(Consumer(app.client | {"group.id": "watcher"})) as watcher:
        topic = app.topics.intervals
        watcher.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
        while not is_done(latest):
            assert all(each.running for each in app.workers), app.logs()
            latest |= {each.key(): each.value() for each in watcher.consume(10_000, 0.1)}


def _mean(update: dict) -> float:
    estimates = np.array([each["estimate"] for each in update["coefficients"]], float)
    if len(estimates) < 2:
        return np.nan
    is_ratio = update["key"].endswith("basket")
    return estimates[0] + (not is_ratio) * estimates[1] * update["arms"][1]["n"] / update["n"]


def _of_updates(latest: Latest) -> Floats:
    found = np.zeros((EXPERIMENTS, len(METRICS), 2))
    for experiment, metric in np.ndindex(found.shape[:2]):
        if text := latest.get(f"shop/exp-{experiment}/{METRICS[metric]['name']}".encode()):
            found[experiment, metric] = (update := orjson.loads(text))["n"], _mean(update)
    return found


def _of_sums(latest: Latest) -> Floats:
    sums = np.zeros((EXPERIMENTS, len(METRICS), 2, 6))
    sums += sum(np.frombuffer(each, ">f8").reshape(sums.shape) for each in latest.values())
    users, totals = sums.sum(axis=2)[..., :2].transpose(2, 0, 1)
    means = totals / np.maximum(users, 1)
    means[:, 2] = sums[:, 2, 0, 1] / np.maximum(sums[:, 2, 0, 2], 1)
    return np.stack([users, means], axis=2)


def against_kafka_streams(broker: Broker, folder: Path) -> None:
    with closing(App(broker, folder)) as app:
        filled = Filled(app, History(1_000_000, 2, 2_000_000))
        ours, theirs, peaks = [], [], []
        for number in range(ROUNDS):
            with filled.started(is_ours=False) as (_, _, rate):
                theirs.append(rate)
            with filled.started(is_ours=True) as (own, worker, rate):
                ours.append(rate)
                peaks.append(peak_mib(worker))
                if number == ROUNDS - 1:
                    delays = [_delays_at(load, np.median(ours), filled, own) for load in LOADS]
        delete_topics(app)
    header = ["a second", "Kafka Streams", "ratio", "our peak MiB"]
    table(
        "A million users",
        header,
        [[spread(ours), spread(theirs), ratio(ours, theirs), str(max(peaks))]],
    )
    table("Seconds until an update", ["load", "a second", "median", "99%", "longest"], delays)


def _delays_at(load: float, rate: float, filled: Filled, app: App) -> list[str]:
    seconds = np.quantile(filled.delays(app, load * rate), [0.5, 0.99, 1])
    return [f"{load:.0%}", f"{load * rate:,.0f}", *(f"{each:.1f}" for each in seconds)]


def many(broker: Broker, folder: Path) -> None:
    with closing(App(broker, folder)) as app:
        filled = Filled(app, History(10_000_000, 1, 3_000_000))
        with filled.started(is_ours=True) as (own, worker, rate):
            changelog = broker.folder.glob(f"log/{own.connection.stage_topics.units_changelog}-*")
            sizes = _megabytes(worker.data_dir), sum(map(_megabytes, changelog))
            rows = [["reads it all", f"{filled.history.count / rate:.0f}", str(peak_mib(worker))]]
            for job in "starts again", "starts again without its folder":
                worker.stop()
                if "without" in job:
                    shutil.rmtree(worker.data_dir)
                started = time.monotonic()
                worker.start().ready()
                rows.append([job, f"{time.monotonic() - started:.0f}", str(peak_mib(worker))])
        delete_topics(app)
    title = "Ten million users: {:,.0f} MB in the folder, {:,.0f} in the changelog".format(*sizes)
    table(title, ["a worker", "seconds", "peak MiB"], rows)


def _megabytes(folder: Path) -> float:
    files = (each for each in folder.rglob("*") if each.suffix in (".log", ".sst"))
    return sum(each.stat().st_size for each in files if each.exists()) / 1e6
