"""Messages a second through one worker: against the peers, and as keys and rows grow."""

import shutil
import time
from collections import defaultdict
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from statistics import mean

from benchmarks.report import ratio, spread, table
from benchmarks.workload import Filled, Rows, peak_mib
from tests.kafka.harness import Broker, Worker, until

ROUNDS = 3


def compare(broker: Broker, folder: Path) -> None:
    rows = Rows(1000)
    singles = Filled(broker, folder, rows, 2_000_000)
    batches = Filled(broker, folder, Rows(1000, 100), 200_000)
    # The slow peers get the start of the same stream.
    entries = {
        "streamci": (singles, "streamci"),
        "the limit": (singles, "limit"),
        "textbook Faust": (Filled(broker, folder, rows, 30_000), "textbook_faust"),
        "Quix Streams": (Filled(broker, folder, rows, 100_000), "quix_streams"),
        "streamci, 100 rows a message": (batches, "streamci"),
        "the limit, 100 rows a message": (batches, "limit"),
    }
    rates = defaultdict(list)
    for _ in range(ROUNDS):
        for label, (filled, name) in entries.items():
            rates[label].append(filled.time(name).rate)
    lines = []
    for label, (filled, name) in entries.items():
        ours = rates["streamci, 100 rows a message" if filled is batches else "streamci"]
        lines.append(
            [label, spread(rates[label]), "" if name == "streamci" else ratio(ours, rates[label])]
        )
    table("Stream: 1,000 keys", ["contestant", "messages a second", "streamci / it"], lines)
    for filled in {filled for filled, _ in entries.values()}:
        filled.close()


def growth(broker: Broker, folder: Path) -> None:
    """Each long run lies between two short ones, whose mean it is compared with."""
    rows = Rows(1000)
    with (
        closing(Filled(broker, folder, rows, 1_000_000)) as small,
        closing(Filled(broker, folder, rows, 10_000_000)) as large,
    ):
        runs = [each.time("streamci") for each in [small, *[large, small] * ROUNDS]]
    short, long = runs[::2], runs[1::2]
    lines = []
    for title, field in (("seconds", "seconds"), ("peak MiB", "peak_mib")):
        before, after = ([getattr(run, field) for run in each] for each in (short, long))
        around = list(map(mean, pairwise(before)))
        lines.append([title, spread(before), spread(after), ratio(after, around)])
    table("Ten times the rows", ["1,000 keys", "1,000,000", "10,000,000", "ratio"], lines)


def scale(broker: Broker, folder: Path) -> None:
    lines, notes = [], []
    for keys in (1, 1000, 100_000):
        filled = Filled(broker, folder, Rows(keys), 2_000_000)
        with closing(filled), filled.run("streamci") as (_, rate, peak, worker):
            lines.append([f"{keys:,}", f"{rate:,.0f}", peak])
            if keys == 100_000:
                notes = _scrape(worker) + _recover(worker, keys)
    table("Scale: 2,000,000 messages", ["keys", "messages a second", "peak MiB"], lines)
    table("With 100,000 keys", ["measure", "value"], notes)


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
