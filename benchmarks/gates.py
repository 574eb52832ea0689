"""What a window and a gate cost a model of two arms, on two hours of a topic's requests."""

import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson

from benchmarks.events import ROUNDS, delete_topics
from benchmarks.report import ratio, spread, table
from benchmarks.shop import AGENT
from benchmarks.workload import PARTITIONS
from tests.kafka.harness import ROOT, App, Broker, Worker, until
from tests.kafka.source import Source

EVENTS, SECONDS, KEYS = 2_400_000, 7200, (30, 1000)
FLAGS = "--name", "latency", "--key", "service", "--target", "ms", "--features", "track"
FLAGS += "--lift", "track", "--reference", "track=stable"
GATE = "--window", "1h", "--worse", "higher", "--margin", "0.05"
LOSSES = {"mean": (), "p99": ("--loss", "quantile", "--quantile", "0.99")}


def fill(source: Source, keys: int) -> int:
    """It gives how many of the requests are in the last window."""
    rng, start, each = np.random.default_rng(0), int(time.time()) - SECONDS, EVENTS // SECONDS + 1
    for second in range(start, start + SECONDS):
        drawn = rng.integers(keys, size=each), rng.random(each) < 0.1, rng.lognormal(3.7, 0.6, each)
        requests = (
            {"service": key, "track": "canary" if is_canary else "stable", "ms": ms, "agent": AGENT}
            for key, is_canary, ms in zip(*(column.tolist() for column in drawn), strict=True)
        )
        for request in requests:
            source.app.producer.produce(source.name, orjson.dumps(request), timestamp=1000 * second)
        while len(source.app.producer) > 50_000:
            source.app.producer.poll(0.05)
    source.app.producer.flush()
    return each * (14 * 240 + second % 240 + 1)


def timed(source: Source, rows: int, *flags: str) -> tuple[float, int]:
    """Events a second, from the first until the last update; and the largest state."""
    with closing(App(source.app.broker, source.app.folder, PARTITIONS)) as app:
        app.workers.append(worker := Worker(app, app.connection.app_id, []))
        own = *app.flags, "--port", worker.port, "--data-dir", worker.data_dir, *flags
        program = sys.executable, "-m", "benchmarks.timed_source", "--topic", source.name
        worker.run([*program, *FLAGS, *own], cwd=ROOT)
        app.settle(600, source.name, source.partitions)
        app.settle(600)
        until(lambda: sum(each["n"] for each in app.latest().values()) == rows, 60, app.logs)
        finished = max(each.timestamp()[1] for each in app.read(app.topics.intervals)) / 1000
        seconds = finished - float(worker.log().split("start ")[1].split()[0])
        largest = max(map(len, app.states().values()))
    delete_topics(app)
    return EVENTS / seconds, largest


def measure(broker: Broker, folder: Path) -> None:
    lines, total = [], (EVENTS // SECONDS + 1) * SECONDS
    for keys in KEYS:
        with closing(App(broker, folder)) as app:
            inside = fill(source := Source(app, "bench", PARTITIONS), keys)
            for name, loss in LOSSES.items():
                rounds = [
                    (*timed(source, inside, *loss, *GATE), timed(source, total, *loss)[0])
                    for _ in range(ROUNDS)
                ]
                gated, sizes, plain = zip(*rounds, strict=True)
                cells = (
                    spread(gated),
                    spread(plain),
                    ratio(gated, plain),
                    f"{max(sizes) / 1000:.0f}",
                )
                lines.append([name, f"{keys:,}", *cells])
            delete_topics(app)
    header = ["target", "keys", "with both", "with neither", "ratio", "largest state, kB"]
    table("Events a second, with a window and a gate", header, lines)
