"""A changelog and a data folder that each release wrote. Those are built from the git history."""

import fcntl
import shutil
import subprocess
import sys
import threading
import time
from collections import defaultdict

import orjson
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from streamci.keys import storage
from tests.kafka.harness import ROOT, until
from tests.kafka.source import Source
from tests.kafka.test_topics import events, table

RELEASES = {1: "1a2c50a", 2: "f88dad3"}  # Each is the commit that released a format.
CONFIG = """
[[model]]
keys = "key-1*"
loss = "quantile"
"""

slow = pytest.mark.slow


@pytest.fixture(scope="module", params=RELEASES)
def version(request):
    return request.param


@pytest.fixture(scope="module")
def released(version):
    """It is built once, and kept. No result depends on the optimiser, which would take a minute."""
    found = subprocess.run(["git", "archive", RELEASES[version]], cwd=ROOT, capture_output=True)
    if found.returncode:
        pytest.skip("this needs the history of a full clone")
    (folder := ROOT / f"build/released-{version}").mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "site").exists():
            subprocess.run(["tar", "x", "-C", folder], input=found.stdout, check=True)
            (setup := folder / "setup.py").write_text(setup.read_text().replace("-O3", "-O0"))
            install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", "."]
            subprocess.run(install, cwd=folder, check=True, capture_output=True)
    return folder / "site"


def estimates(update):
    return [entry["estimate"] for entry in update["coefficients"]]


@slow
@pytest.mark.parametrize("keeps_folder", [True, False])
def test_a_worker_carries_on_from_the_released_one(app, released, version, traffic, keeps_folder):
    def rows(count):
        sent = [(key, row) for key, row in traffic(count) if isinstance(row, dict) and "x" in row]
        app.send(sent)
        return sent

    app.configure(CONFIG)
    worker = app.worker(release=released).ready()
    sent = rows(30_000)
    app.settle()
    worker.stop()
    before = app.latest()
    assert {state[4] for state in app.states().values()} == {version}

    if not keeps_folder:
        shutil.rmtree(worker.data_dir)
    worker.start().ready()
    sent += rows(4000)
    app.settle()
    assert {state[4] for state in app.states().values()} == {storage.VERSION}
    assert app.latest().keys() == before.keys()
    for key, update in app.latest().items():
        assert (update["status"], update["n"]) == ("ok", sum(k == key for k, _ in sent))
        assert estimates(update) == pytest.approx(estimates(before[key]), abs=0.2)


@slow
@pytest.mark.parametrize("standbys", [0, 1])
def test_workers_are_replaced_one_at_a_time_under_load(app, released, under_load, standbys):
    app.configure(CONFIG)
    workers = [app.worker("--standby-replicas", standbys, release=released) for _ in range(2)]
    with under_load(app):
        for worker in workers:
            worker.ready()
        until(lambda: len(app.states()) > 15)
        for worker in workers:
            assert worker.running or "newer release" in worker.last_words()
            worker.stop()
            worker.start().ready()
            time.sleep(5)
    app.settle()
    assert all(worker.running for worker in workers), app.logs()

    rows = defaultdict(list)
    for record in app.read(app.topics.observations):
        if b'"command"' in record.value():
            rows.pop(record.key().decode(), None)
        elif b'"x"' in record.value():
            rows[record.key().decode()].append(orjson.loads(record.value()))
    latest = {key: update for key, update in app.latest().items() if update["n"]}
    assert {key: update["n"] for key, update in latest.items()} == {
        key: len(each) for key, each in rows.items()
    }
    linear = [key for key, update in latest.items() if update["loss"] == "linear"]
    for key in (checked := [key for key in linear if latest[key]["status"] == "ok"]):
        offline = smf.ols("y ~ a + kind", pd.DataFrame(e["x"] | e for e in rows[key])).fit()
        slope = next(each for each in latest[key]["coefficients"] if each["name"] == "a")
        assert slope["estimate"] == pytest.approx(offline.params["a"], 1e-9)
    assert checked


@pytest.mark.parametrize("version", [2], indirect=True)
@pytest.mark.parametrize("keeps_folder", [True, pytest.param(False, marks=slow)])
def test_a_topic_in_mid_read_gives_what_the_release_gave_for_all_of_it(app, released, keeps_folder):
    whole, half = (Source(app, name, partitions=1) for name in ("whole", "half"))
    lines = 'features = ["variant", "size"]', 'key = "experiment"', 'cluster = "user.id"'
    lines += 'lift = "variant"', "where = \"type == 'purchase'\""
    app.configure(table(whole, "whole", *lines) + table(half, "half", *lines))
    sent = [each | {"size": str(i % 3)} for i, each in enumerate(events(12_000))]
    whole.send(sent)
    half.send(sent[:3000])
    worker = app.worker(release=released)
    whole.settle()
    half.settle()
    worker.stop()
    expected = {key: each for key, each in app.latest().items() if key.startswith("whole")}

    half.send(sent[3000:])
    if not keeps_folder:
        shutil.rmtree(worker.data_dir)
    worker.start()
    half.settle()
    places, latest = half.mapped(), app.latest()
    assert len(expected) == 2 and not app.dead_letters()
    for key, was in expected.items():
        own = key.replace("whole", "half")
        assert places[own] == places[key]
        for field in "n", "reference", "coefficients":
            assert latest[own][field] == was[field]
        # A lift's bounds now allow for chance in the other features' means, which is slight here.
        (lift,), (old,) = latest[own]["lift"], was["lift"]
        assert (lift["status"], lift["estimate"]) == (old["status"], old["estimate"])
        for name in "std_error", "lower", "upper":
            assert lift[name] == pytest.approx(old[name], rel=1e-4)


@slow
@pytest.mark.parametrize("version", [2], indirect=True)
@pytest.mark.parametrize("stop", ["stop", "kill"])
def test_a_live_topic_is_shared_once_its_running_workers_are_replaced(app, released, stop):
    source, sent, done = Source(app, partitions=6), [], threading.Event()
    # Without a reference, each key would keep the level that it had first under that release.
    lines = 'features = ["variant"]', 'key = "experiment"', 'reference.variant = "A"'
    app.configure(table(source, "shop", *lines))

    def send():
        while not done.wait(0.05):
            sent.extend(batch := events(100, seed=len(sent)))
            source.send(batch)

    workers = [app.worker(release=released) for _ in range(3)]
    (sender := threading.Thread(target=send, daemon=True)).start()
    try:
        for worker in workers:
            worker.ready()
        until(lambda: len(sent) > 10_000 and len(app.states()) == 2)
        for worker in workers:
            assert worker.running or "newer release" in worker.last_words()
            getattr(worker, stop)()
            worker.start().ready()
            time.sleep(3)
        lag = "streamci_source_lag_messages"
        until(lambda: all(each.metric(lag) for each in workers), describe=app.logs)
        time.sleep(3)
    finally:
        done.set()
        sender.join()
    source.settle()
    latest, places = app.latest(), [each for own in source.mapped().values() for each in own]
    assert len(set(places)) == len(places) == len(sent) and not app.dead_letters()
    for name, rows in pd.DataFrame(sent).groupby("experiment"):
        update = latest[f"shop/{name.replace('/', '%2F')}"]
        assert (update["status"], update["n"]) == ("ok", len(rows))
        offline = smf.ols("amount ~ variant", rows).fit()
        assert estimates(update) == pytest.approx(offline.params.tolist(), 1e-9)
