"""Where going on would give wrong intervals, the worker stops or parks the key, and says why."""

import orjson
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from streamci.checkpoint import ledger
from streamci.keys import storage
from tests.kafka.harness import streamci, until

LAG = "streamci_consumer_lag_messages"


def rows(count, key="a"):
    return [(key, {"y": y}) for y in range(count)]


@pytest.fixture
def worker(app):
    """One that has checkpointed 30 rows of the key a, on partition 0."""
    worker = app.worker()
    app.send(rows(30), partition=0)
    app.settle()
    return worker


def delete_topic(app, name):
    app.admin.delete_topics([name])[name].result()
    until(lambda: app.cluster.describe(name) is None)


def delete_records(app, name, before):
    where = TopicPartition(name, 0, before)
    next(iter(app.admin.delete_records([where]).values())).result()


def store(app, key, value):
    app.send([(key, value)], partition=0, topic=app.topics.changelog)


@pytest.mark.slow
def test_input_lost_to_retention(app, worker):
    worker.stop()
    app.send(rows(20), partition=0)
    delete_records(app, app.topics.observations, 45)
    assert "deleted offsets 30 to 44 of partition 0" in worker.start().last_words()
    assert "--accept-loss" in worker.last_words()
    worker.start("--accept-loss")
    app.settle()
    assert app.latest()["a"]["n"] == 35


@pytest.mark.parametrize("end", ["stop", pytest.param("kill", marks=pytest.mark.slow)])
def test_input_lost_on_a_partition_that_has_been_idle(app, end):
    worker = app.worker().ready()
    getattr(worker, end)()
    app.send(rows(1000), partition=0)
    delete_records(app, app.topics.observations, 600)
    assert "deleted offsets 0 to 599 of partition 0" in worker.start().last_words()


def test_a_first_start_says_what_kafka_had_deleted_before(app):
    app.send(rows(10), partition=0)
    delete_records(app, app.topics.observations, 6)
    assert "from offset 6: Kafka has deleted all before" in app.worker().ready().log()
    app.settle()
    assert app.latest()["a"]["n"] == 4


def test_input_lost_while_the_worker_runs(app, worker):
    producer = app.transactional_producer()
    producer.begin_transaction()  # while it is open, no fetch can bring these rows
    app.send(rows(20), partition=0, producer=producer)
    delete_records(app, app.topics.observations, 45)
    producer.commit_transaction(60)
    assert "deleted offsets 30 to 44 of partition 0" in worker.last_words()
    assert app.latest()["a"]["n"] == 30


@pytest.mark.slow
def test_an_input_topic_that_is_made_anew(app, worker):
    worker.pause()
    delete_topic(app, app.topics.observations)
    app.cluster.ensure(app.topics.observations, app.partitions)
    worker.resume()
    assert "was deleted or made anew" in worker.last_words()
    assert "new --app-id" in worker.start().last_words()


@pytest.mark.slow
def test_an_input_topic_with_more_partitions(app, worker):
    def grow(name):
        app.admin.create_partitions([NewPartitions(name, 6)])[name].result()

    grow(app.topics.observations)
    assert "from 4 to 6 partitions" in worker.last_words()
    assert f"6 partitions and {app.topics.changelog} has 4" in worker.start().last_words()
    grow(app.topics.changelog)
    assert "from 4 to 6 partitions" in worker.start().last_words()


@pytest.mark.parametrize(
    ("role", "policy", "remedy"),
    [
        ("changelog", "delete", "Set cleanup.policy=compact"),
        ("changelog", "compact,delete", "Set cleanup.policy=compact"),
        ("observations", "compact", "Set cleanup.policy=delete"),
    ],
)
def test_a_cleanup_policy_that_would_lose_data(app, role, policy, remedy):
    app.cluster.ensure(getattr(app.topics, role), app.partitions)
    app.set(getattr(app.topics, role), cleanup_policy=policy)
    assert remedy in app.worker().last_words()


@pytest.mark.parametrize(
    ("setting", "limit"),
    [
        ({"session.timeout.ms": 2000}, "group.min.session.timeout.ms"),
        ({"transaction.timeout.ms": 1_000_000}, "transaction.max.timeout.ms"),
    ],
)
def test_a_timeout_that_the_broker_does_not_allow(app, setting, limit):
    assert limit in app.worker("--kafka", orjson.dumps(setting).decode()).last_words()


@pytest.mark.slow
def test_a_deleted_changelog_is_rebuilt_only_from_the_whole_input(app, worker):
    worker.stop()
    delete_topic(app, app.topics.changelog)
    worker.start().ready()
    until(app.states)
    app.assert_exact()
    worker.stop()
    delete_topic(app, app.topics.changelog)
    delete_records(app, app.topics.observations, 10)
    assert "The models of partition 0 are gone" in worker.start().last_words()


def test_a_changelog_that_lacks_a_model(app, worker):
    worker.stop()
    store(app, "a", None)
    assert "lacks models that were stored in it" in worker.start().last_words()


@pytest.mark.slow
def test_damaged_state_parks_its_key_until_a_reset(app, worker):
    worker.stop()
    state = bytearray(app.states()[b"a"])
    state[200] ^= 1
    store(app, "a", bytes(state))
    app.send(rows(1) + rows(5, "b"), partition=0)
    worker.start()
    until(lambda: app.latest()["a"]["status"] == "damaged", describe=app.logs)
    assert app.latest()["a"]["source"]["offset"] >= 29
    assert app.latest()["b"]["n"] == 5
    (letter,) = app.dead_letters()
    assert letter["cause"] == "damaged_state" and "checksum" in letter["detail"]
    assert "Key 'a' is damaged" in worker.log()
    app.send([("a", {"command": "reset"}), *rows(3)], partition=0)
    app.settle()
    assert app.latest()["a"]["n"] == 3
    worker.stop()
    worker.start().ready()


def test_state_from_a_newer_release(app, worker):
    worker.stop()
    store(app, ledger.KEY, orjson.dumps({"format": storage.VERSION + 1}))
    assert "from a newer release. Upgrade" in worker.start().last_words()


def test_a_key_on_two_partitions_of_two_workers(app, worker):
    other = app.worker().ready()

    def owned(each):
        return [n for n in range(4) if each.metric(LAG, partition=str(n))]

    until(lambda: len(owned(worker)) == len(owned(other)) == 2)
    owner, (stray, _) = (worker, owned(other)) if 0 in owned(worker) else (other, owned(worker))

    def statuses():
        return {u["source"]["partition"]: u["status"] for u in app.updates() if u["key"] == "a"}

    app.send(rows(30), partition=stray)
    until(lambda: statuses() == {0: "split", stray: "split"}, describe=app.logs)
    assert app.latest()["a"]["coefficients"][0]["lower"] is None
    assert "Key 'a' is split" in owner.log()
    app.send([("a", {"command": "delete"})], partition=stray)
    until(lambda: statuses() == {0: "ok", stray: "deleted"}, describe=app.logs)
    assert "but lives on in partition 0" in app.logs()


def test_two_workers_cannot_share_a_folder_or_a_port(app, worker):
    for folder, words in ((worker.data_dir, "another --data-dir"), (app.folder, "another --host")):
        run = streamci("worker", *app.flags, "--port", worker.port, "--data-dir", folder)
        assert run.returncode == 1 and words in run.stderr
