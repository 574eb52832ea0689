"""A week's backlog gives the same answers, however many read it."""

import time
from contextlib import closing

import numpy as np
import orjson
import pytest
from scipy.signal import lfilter

from tests.kafka.harness import App
from tests.kafka.source import Source

KEYS, ROWS, WEEK = 400, 5000, 7 * 86_400
SHARES = np.array([8, 8, 4, 4, 2, 2, 1, 1, 1, 1, 0.01, 0])  # These are the partitions' shares.
CONFIG = """
[[model]]
name = "level"
topic = "{topic}"
key = "shop"
target = "y"
features = ["x"]
[[model]]
name = "gated"
topic = "{topic}"
key = "shop"
target = "ms"
features = ["track"]
reference.track = "stable"
lift = "track"
window = "1d"
gate = {{worse = "higher", margin = 0.05}}
"""


def fill(source):
    """A shop's noise wanders over about 40 of its rows. Every tenth shop's canary breaks late."""
    rng, shape = np.random.default_rng(0), (KEYS, ROWS)
    x, noise = (lfilter([1], [1, -0.95], rng.normal(size=shape)) for _ in range(2))
    y, is_canary = 1 + 2 * x + noise, rng.random(shape) < 0.3
    times = np.sort(time.time() - WEEK * rng.random(shape))
    is_broken = (np.arange(KEYS)[:, None] % 10 == 0) & (times > time.time() - WEEK / 14)
    ms = rng.normal(100, 10, shape) + 40 * is_canary * is_broken
    order = np.argsort(times, axis=None)
    partitions = rng.choice(len(SHARES), order.size, p=SHARES / SHARES.sum())
    columns = order // ROWS, *(each.ravel()[order] for each in (x, y, ms, is_canary, times))
    rows = zip(*(each.tolist() for each in (*columns, partitions)), strict=True)
    for shop, a, b, c, canary, at, partition in rows:
        event = {"shop": shop, "x": a, "y": b, "ms": c, "track": "canary" if canary else "stable"}
        while len(source.app.producer) > 50_000:
            source.app.producer.poll(0.05)
        place = {"partition": partition, "timestamp": int(1000 * at)}
        source.app.producer.produce(source.name, orjson.dumps(event), **place)
    assert source.app.producer.flush(300) == 0
    return np.array([np.polyfit(a, b, 1)[::-1] for a, b in zip(x, y, strict=True)])


def read(source, folder, partitions, workers):
    folder.mkdir()
    with closing(App(source.app.broker, folder, partitions)) as app:
        app.configure(CONFIG.format(topic=source.name))
        for worker in [app.worker() for _ in range(workers)]:
            worker.ready()
        app.settle(600, source.name, source.partitions)
        app.settle()
        for worker in app.workers:  # A worker that has caught up owes no update.
            time.sleep(3)
            assert worker.running
        return app.latest()


@pytest.mark.slow
def test_a_weeks_backlog_by_one_reader_one_worker_and_three(app, tmp_path):
    source = Source(app, partitions=len(SHARES), retention_ms=-1)
    expected, found = fill(source), {}
    for name, *layout in ("one reader", 1, 1), ("one worker", 8, 1), ("three workers", 8, 3):
        latest = read(source, tmp_path / name, *layout)
        fits = [latest[f"level/{shop}"] for shop in range(KEYS)]
        assert {each["n"] for each in fits} == {ROWS}
        entries = [entry for each in fits for entry in each["coefficients"]]
        np.testing.assert_allclose([each["estimate"] for each in entries], expected.ravel(), 1e-9)
        ok = [(e, truth) for e, truth in zip(entries, [1, 2] * KEYS, strict=True) if e["lower"]]
        coverage = np.mean([each["lower"] <= truth <= each["upper"] for each, truth in ok])
        width = np.median([each["upper"] - each["lower"] for each, _ in ok])
        gates = [latest[f"gated/{shop}"] for shop in range(KEYS)]
        verdicts = [each["gate"]["verdict"] for each in gates]
        assert set(verdicts[::10]) == {"fail"} and verdicts.count("fail") == KEYS // 10
        print(f"{name}: {coverage=:.3f}, {len(ok) / len(entries):.1%} ok, {width=:.4f}")
        found[name] = coverage, width, verdicts, [(each["n"], each["late"]) for each in gates]
    alone = found.pop("one reader")
    for coverage, width, *gates in found.values():
        assert coverage >= alone[0] - 0.005 and width == pytest.approx(alone[1], rel=0.02)
        assert gates == [*alone[2:]]
