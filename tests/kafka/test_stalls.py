"""A worker that makes no progress says why in its log, its metrics and real Prometheus's alerts."""

import asyncio
import time
from contextlib import aclosing, closing, contextmanager

import pytest
from confluent_kafka.admin import NewTopic
from faust.types import TP

from streamci.errors import StreamciError
from streamci.kafka.brokers import Brokers
from streamci.kafka.faust_internals import Silence
from streamci.kafka.fetcher import Fetcher
from streamci.kafka.metadata import Ends
from streamci.monitoring import watchdog
from streamci.monitoring.progress import Progress
from streamci.repartition.messages import KEY
from tests.kafka.harness import until
from tests.kafka.prometheus import Prometheus

ROW = "a", {"y": 1}


def stuck(app, partition):
    summary = f"Partition {partition} of {app.topics.observations} makes no progress."
    return "StreamciNoProgress", summary


def held(app, partition):
    where = f"partition {partition} of {app.topics.observations}"
    return "StreamciInputHeldBack", f"A producer's open transaction holds back {where}."


@contextmanager
def hanging_transaction(app, partition):
    """With 50,000 rows of another producer behind it."""
    producer = app.transactional_producer()
    producer.begin_transaction()
    app.send([("b", {"y": 1})], partition, producer=producer)
    app.send([("b", {"y": 2})] * 50_000, partition)
    yield
    producer.commit_transaction(60)


@contextmanager
def damaged_batch(app, partition):
    """On the broker's disk. It is there before any worker can read it."""
    app.send([ROW] * 3, partition)
    app.send([("a", {"y": 12345})], partition)
    (file,) = app.broker.folder.glob(f"log/{app.topics.observations}-{partition}/*.log")
    with file.open("r+b", buffering=0) as segment:
        at = segment.read().index(b"12345")
        segment.seek(at)
        segment.write(b"9")
        yield
        segment.seek(at)
        segment.write(b"1")


@pytest.mark.slow
def test_a_stuck_partition_and_a_hanging_transaction(app):
    with damaged_batch(app, 1), hanging_transaction(app, 2):
        worker = app.worker().ready()
        with closing(Prometheus(app.folder, [worker], hurried=True)) as prometheus:
            until(lambda: prometheus.firing() == {stuck(app, 1), held(app, 2)}, 90, app.logs)
        assert f"the batch at offset 3 of {app.topics.observations} is damaged" in worker.log()
        assert worker.metric("streamci_consumer_lag_messages", partition="2") == [50_001]
        assert worker.metric("streamci_held_back_messages", partition="2") == [50_001]
    app.assert_exact()
    assert app.latest()["a"]["n"] == 4


@pytest.mark.parametrize(("key", "whose"), [(KEY, "checkpoint of our own"), ("b", "A producer's")])
def test_an_open_transaction_is_blamed_on_whoever_began_it(app, monkeypatch, key, whose):
    producer, told, progress = app.transactional_producer(), [], Progress()
    producer.begin_transaction()
    app.send([(key, {"y": 1})], 0, producer=producer)
    progress.hear(Ends(stable=0, latest=1))
    monkeypatch.setattr(watchdog, "notice", lambda _, text: told.append(text))

    async def report():
        async with aclosing(Fetcher(Brokers(app.connection), app.topics[:1])) as fetcher:
            await fetcher.topic(app.topics.observations)
            await watchdog.Watchdog(app.connection, None, {}, None, fetcher)._report_held(
                0, progress
            )

    asyncio.run(report())
    producer.abort_transaction(60)
    assert whose in told[0]


def test_a_worker_stops_if_kafka_answers_a_new_client_and_not_its_own(app, monkeypatch):
    monkeypatch.setattr(watchdog, "_ROUND_SECONDS", 0)
    silence = Silence(time.monotonic() - 200, TP(app.topics.observations, 1))
    dog = watchdog.Watchdog(app.connection, None, {}, lambda: silence, None)
    with pytest.raises(StreamciError, match=r"partition 1 .* no fetch .* answers a new client"):
        asyncio.run(asyncio.wait_for(dog.run(), 120))


@pytest.mark.slow
def test_a_partition_that_cannot_commit_with_the_rules_as_they_are_shipped(app_on_three_brokers):
    app = app_on_three_brokers
    trio, letters = app.broker, app.topics.dead_letters
    app.admin.create_topics([NewTopic(letters, 1, replica_assignment=[[3]])])[letters].result()
    worker, alerts = app.worker().ready(), {stuck(app, 1), held(app, 2)}
    with closing(Prometheus(app.folder, [worker])) as prometheus:
        trio.nodes[3].stop()
        with hanging_transaction(app, 2):
            app.send([ROW, ("a", b"{")], 1)
            until(lambda: prometheus.firing() == alerts, 480, app.logs)
            print(alerts, worker.log(), sep="\n")
            assert f"Partition 0 of {letters} has no leader" in worker.log()
            assert "open at offset 0 of partition 2 of" in worker.log()
        trio.heal()
        app.assert_exact()
        until(lambda: not prometheus.firing() & alerts, describe=prometheus.firing)
