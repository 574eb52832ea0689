"""Messages a second through one worker: against the peers, and as keys and rows grow."""

import shutil
import time
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from statistics import mean

from benchmarks.report import ratio, spread, table
from benchmarks.rows import RoughRows, Rows, UserRows
from benchmarks.workload import Filled, Outcome, peak_mib
from tests.kafka.harness import Broker, Worker, until

ROUNDS = 3


def race(*entries: tuple[Filled, str]) -> list[list[Outcome]]:
    """Each entry's outcomes, from rounds in which all take their turn."""
    try:
        rounds = [[filled.time(name) for filled, name in entries] for _ in range(ROUNDS)]
    finally:
        for filled in {filled for filled, _ in entries}:
            filled.close()
    return [list(outcomes) for outcomes in zip(*rounds, strict=True)]


def rates(ours: list[Outcome], theirs: list[Outcome]) -> list[str]:
    a, b = ([outcome.rate for outcome in each] for each in (ours, theirs))
    return [spread(a), spread(b), ratio(a, b)]


def against_kafka_streams(broker: Broker, folder: Path) -> None:
    lines = []
    for keys, messages in ((1000, 10_000_000), (100_000, 3_000_000)):
        filled = Filled(broker, folder, Rows(keys), messages)
        ours, theirs, last = race(
            *((filled, e) for e in ("streamci", "kafka_streams", "release_2"))
        )
        gaps, peaks = ([getattr(each, name) for each in ours] for name in ("gap", "peak_mib"))
        lines.append([f"{keys:,}", *rates(ours, theirs), *rates(ours, last)[1:]])
        lines[-1] += [spread(gaps), spread(peaks)]
    header = ["keys", "streamci", "Kafka Streams", "ratio", "release 1.1.0", "ratio"]
    header += ["our longest gap, s", "our peak MiB"]
    table("Messages a second, of one row each", header, lines)


def shapes(broker: Broker, folder: Path) -> None:
    batches = Filled(broker, folder, Rows(1000, 100), 200_000)
    lines = [["100 rows a message", "release 1.0.0"]]
    lines[-1] += rates(*race((batches, "streamci"), (batches, "release_1")))
    rough = Filled(broker, folder, RoughRows(1000), 6_000_000, "lz4")
    clean = Filled(broker, folder, Rows(1000), 6_000_000)
    lines.append(["a category, lz4 and 1% bad", "none of these"])
    lines[-1] += rates(*race((rough, "streamci"), (clean, "streamci")))
    table("Other streams", ["stream", "against", "messages a second", "its", "ratio"], lines)


def clusters(broker: Broker, folder: Path) -> None:
    filled = Filled(broker, folder, UserRows(1000), 10_000_000)
    line = rates(*race((filled, "clustered"), (filled, "streamci")))
    table("Messages a second, with and without cluster", ["with", "without", "ratio"], [line])


def against_python(broker: Broker, folder: Path) -> None:
    """The slow peers get the start of the same stream."""
    rows = Rows(1000)
    singles = Filled(broker, folder, rows, 5_000_000)
    peers = {
        "aiokafka and orjson alone": (singles, "limit"),
        "textbook Faust": (Filled(broker, folder, rows, 30_000), "textbook_faust"),
        "Quix Streams": (Filled(broker, folder, rows, 100_000), "quix_streams"),
    }
    ours, *others = race((singles, "streamci"), *peers.values())
    lines = [[label, *rates(ours, theirs)[1:]] for label, theirs in zip(peers, others, strict=True)]
    table("Peers in Python", ["peer", "messages a second", "streamci / it"], lines)


def growth(broker: Broker, folder: Path) -> None:
    """Each long run lies between two short ones, whose mean it is compared with."""
    rows = Rows(1000)
    with (
        closing(Filled(broker, folder, rows, 2_000_000)) as small,
        closing(Filled(broker, folder, rows, 20_000_000)) as large,
    ):
        runs = [each.time("streamci") for each in [small, *[large, small] * ROUNDS]]
    short, long = runs[::2], runs[1::2]
    lines = []
    for title, field in (("seconds", "seconds"), ("peak MiB", "peak_mib")):
        before, after = ([getattr(run, field) for run in each] for each in (short, long))
        around = list(map(mean, pairwise(before)))
        lines.append([title, spread(before), spread(after), ratio(after, around)])
    table("Ten times the rows", ["1,000 keys", "2,000,000", "20,000,000", "ratio"], lines)


def scale(broker: Broker, folder: Path) -> None:
    """Each key gets enough rows for intervals, which the metrics must then remember."""
    keys = 1_000_000
    filled = Filled(broker, folder, Rows(keys, 50), keys)
    with closing(filled), filled.run("streamci") as outcome:
        notes = [("keys a second", f"{outcome.rate:,.0f}"), ("peak MiB", outcome.peak_mib)]
        notes += _scrape(outcome.worker) + _recover(outcome.worker, keys)
    table("A million keys of 50 rows", ["measure", "value"], notes)


def _scrape(worker: Worker) -> list[tuple[str, object]]:
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        text = worker.get("/metrics")[1]
        seconds.append(time.perf_counter() - start)
    assert worker.metric("streamci_intervals_left_out")[0] > 0
    return [("series for single keys", text.count(b'key="')), ("a scrape, s", spread(seconds))]


def _recover(worker: Worker, keys: int) -> list[tuple[str, object]]:
    found: list[tuple[str, object]] = []
    for folder in ("kept", "deleted"):
        worker.stop()
        if folder == "deleted":
            shutil.rmtree(worker.data_dir)
        start = time.perf_counter()
        worker.start().ready()
        found.append((f"start to ready, folder {folder}, s", f"{time.perf_counter() - start:.1f}"))
    until(lambda: time.sleep(1) or sum(worker.metric("streamci_keys")) == keys, 600)
    found.append(("start to all keys in /metrics, s", f"{time.perf_counter() - start:.0f}"))
    return [*found, ("peak MiB in recovery", peak_mib(worker))]
