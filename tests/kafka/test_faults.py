"""Faults that a worker gets over, with every row counted once."""

import random
import re
import resource
import shutil
import signal
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.kafka.chaos import damage
from tests.kafka.harness import App, free_port, until
from tests.kafka.proxy import Proxy
from tests.kafka.sabotage import KILLS

slow = pytest.mark.slow


def progress(app):
    before = app.committed()
    until(lambda: all(map(int.__gt__, app.committed(), before)), describe=app.logs)


@pytest.mark.parametrize(
    "point", [pytest.param(name, marks=[slow] * (name != "after-commit")) for name in KILLS]
)
def test_kill_at_each_point_of_a_checkpoint(app, under_load, point):
    with under_load(app):
        worker = app.worker()
        progress(app)
        worker.stop()
        assert worker.start(sabotage=point).process.wait(60) == -signal.SIGKILL, worker.log()
        worker.start()
        progress(app)
    app.assert_exact()


def test_sigterm_checkpoints_and_leaves_the_group(app, traffic):
    worker = app.worker().ready()
    app.send(traffic())
    app.settle()
    app.send(traffic())  # just after a checkpoint, so the next is most of a second away
    until(lambda: sum(worker.metric("streamci_consumer_lag_messages") + app.committed()) >= 2000)
    worker.process.terminate()
    assert worker.process.wait(10) == 0
    group = app.connection.app_id
    assert not app.admin.describe_consumer_groups([group])[group].result().members
    assert sum(app.committed()) == 2000
    app.assert_exact()


def test_a_lost_commit_of_the_groups_offset_is_quietly_made_again(app, traffic):
    worker = app.worker(sabotage="lost-group-commit").ready()
    app.send(traffic())
    app.settle()
    assert worker.stop() == 0
    assert "Traceback" not in worker.log()


@pytest.mark.slow
def test_a_data_folder_that_is_deleted_stale_or_damaged(app, under_load):
    old = app.folder / "old"

    def put_back_the_old_one(folder):
        shutil.rmtree(folder)
        shutil.copytree(old, folder)

    rng = random.Random(0)
    with under_load(app):
        worker = app.worker()
        for change in (
            lambda folder: shutil.copytree(folder, old),
            shutil.rmtree,
            put_back_the_old_one,
            lambda folder: damage(folder, rng, "*.sst"),
            lambda folder: damage(folder, rng, "*"),
        ):
            progress(app)
            assert worker.stop() == 0, worker.log()
            change(worker.data_dir)
            worker.start()
        progress(app)
    app.assert_exact()


@pytest.mark.slow
@pytest.mark.parametrize("standbys", [pytest.param(0, marks=slow), 1])
def test_from_one_worker_to_three_and_back(app, under_load, standbys):
    with under_load(app):
        for _ in range(3):
            app.worker("--standby-replicas", standbys).ready()
            progress(app)
        for worker in app.workers[:2]:
            assert worker.stop() == 0, worker.log()
            progress(app)
    app.assert_exact()
    assert any(f"standbys for [{n}" in app.logs() for n in range(4)) == bool(standbys)


def test_a_worker_that_wakes_after_losing_its_partitions_cannot_commit(app, under_load):
    with under_load(app):
        sleeper = app.worker(sabotage="pause-before-commit")
        status = Path(f"/proc/{sleeper.process.pid}/status")
        until(lambda: "T (stopped)" in status.read_text(), describe=app.logs)
        app.worker().ready()
        progress(app)
        sleeper.resume()
        until(lambda: "goes back to its last checkpoint" in sleeper.log(), describe=app.logs)
        until(lambda: sleeper.metric("streamci_partitions") == [2], describe=app.logs)
        progress(app)
    app.assert_exact()


@slow
def test_a_broker_that_is_down_at_start_then_restarted_then_paused(app_on_own_broker, under_load):
    app, broker = app_on_own_broker, app_on_own_broker.broker
    broker.stop()
    worker = app.worker()
    until(lambda: "No Kafka broker answers" in worker.log(), describe=app.logs)
    assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 503)
    broker.start()
    with under_load(app):
        worker.ready()
        progress(app)
        for end in (broker.stop, broker.kill):
            end()
            broker.start()
            worker.ready()
            progress(app)
        broker.pause()
        until(lambda: worker.get("/readyz")[0] == 503, describe=app.logs)
        time.sleep(30)  # past every timeout
        broker.resume()
        progress(app)
    app.assert_exact()
    assert "Traceback" not in worker.log()


@slow
def test_sigterm_is_prompt_with_the_broker_gone(app_on_own_broker, under_load):
    app = app_on_own_broker
    with under_load(app):
        worker = app.worker()
        progress(app)
        app.broker.pause()
        worker.process.terminate()
        assert worker.process.wait(10) == 0
        app.broker.resume()
    worker.start()
    app.assert_exact()


@pytest.mark.parametrize(
    "role",
    ["changelog", *(pytest.param(role, marks=slow) for role in ("intervals", "dead_letters"))],
)
@pytest.mark.slow
def test_rejected_writes_stop_the_worker_and_lose_nothing(app, under_load, role):
    topic = getattr(app.topics, role)
    with under_load(app):
        worker = app.worker()
        progress(app)
        app.set(topic, max_message_bytes=100)
        assert f"rejected a write to {topic}" in worker.last_words()
        assert "Set max.message.bytes=8388608" in worker.last_words()
        app.set(topic, max_message_bytes=8388608)
        worker.start()
    app.assert_exact()


@pytest.mark.slow
def test_a_disk_that_takes_no_more_stops_the_worker_and_loses_nothing(app, under_load):
    with under_load(app):
        worker = app.worker()
        progress(app)
        resource.prlimit(worker.process.pid, resource.RLIMIT_FSIZE, (50_000, 50_000))
        assert "Cannot use the data folder" in worker.last_words()
        worker.start()
    app.assert_exact()


@slow
def test_a_compacted_changelog_and_a_folder_that_missed_a_delete(app, traffic):
    worker = app.worker().ready()
    changelog = app.topics.changelog
    app.set(changelog, segment_ms=100, min_cleanable_dirty_ratio=0.01, delete_retention_ms=0)
    app.send([("gone", {"y": 1}), *traffic()])
    app.settle()
    worker.stop()
    other = app.worker()
    app.send([("gone", {"command": "delete"})])

    def compacted():
        app.send(traffic(100))
        app.settle()
        return b"gone" not in {record.key() for record in app.read(changelog)}

    until(compacted, describe=app.logs)
    other.stop()
    worker.start().ready()
    assert "out of step" in worker.log()
    app.send([("gone", {"y": 5}), *traffic()])
    app.assert_exact()
    assert app.latest()["gone"]["n"] == 1


def test_a_header_name_that_is_not_utf_8_and_a_thousand_dead_letters(app):
    for y, name in enumerate([b"a", b"b", b"c", b"\xff\xfe", b"d"]):
        app.producer.produce(app.topics.observations, b'{"y":%d}' % y, "a", headers=[(name, b"")])
        app.producer.flush()
    app.send([("a", b"{\n")] * 1000)
    worker = app.worker()
    app.assert_exact()
    assert app.latest()["a"]["n"] == 5 and worker.stop() == 0
    counts = re.findall(r"Refused ([\d,]+) messages? as bad_json. The first, at part", worker.log())
    assert sum(int(count.replace(",", "")) for count in counts) == 1000 and len(counts) <= 2


@slow
def test_a_broker_that_returns_at_a_new_address_behind_the_same_name(app_on_own_broker, traffic):
    app, broker = app_on_own_broker, app_on_own_broker.broker
    with closing(Proxy(lambda: broker.port)) as name:
        app.flags[1] = name.address
        worker = app.worker()
        app.send(traffic())
        app.settle()
        broker.kill()
        broker.port = free_port()
        with closing(App(broker.start(), app.folder, app_id=app.connection.app_id)) as moved:
            moved.logs = app.logs
            moved.send(traffic())
            moved.assert_exact()
    assert worker.running and "Traceback" not in worker.log(), worker.log()


def test_aborted_rows_are_not_counted(app):
    producer = app.transactional_producer()
    app.worker()
    for commit in (False, True, False, True, False):
        producer.begin_transaction()
        app.send([("a", {"y": 1 if commit else 1000})] * 10, producer=producer)
        (producer.commit_transaction if commit else producer.abort_transaction)(60)
    app.assert_exact()
    update = app.latest()["a"]
    assert (update["n"], update["coefficients"][0]["estimate"]) == (20, 1)
