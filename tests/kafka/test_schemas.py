"""One schema for all of a model's keys, on a real topic."""

import orjson
import pytest
from confluent_kafka import TopicPartition

from tests.kafka.harness import streamci, until
from tests.kafka.source import Source
from tests.kafka.test_topics import FLAGS, counts, events, table


@pytest.mark.slow
def test_junk_on_a_slow_topic_costs_only_itself_through_a_restart(app, source):
    source.send([{"amount": 1, "variant": 404, "experiment": "junk"}])
    app.configure(config := table(source, "m", 'features = ["variant"]', 'key = "experiment"'))
    worker = app.worker()
    source.settle()
    assert counts(app) == {"m/junk": 1}
    worker.stop()

    first, *others = events(600)
    source.send([first])
    worker.start()
    source.settle()
    source.send([*others, *events(1, variant="test", experiment="exp-1")])
    until(lambda: sum(counts(app).values()) == 601, describe=worker.log)
    assert b"m/junk" not in app.states()
    assert {e["reference"]["variant"] for e in app.latest().values() if e["n"]} == {"A"}
    app.assert_exact()

    worker.stop()
    app.configure(config + 'reference = {variant = "B"}')
    worker.start()
    source.send(events(20, seed=1))
    source.settle()
    assert {e["reference"]["variant"] for e in app.latest().values() if e["n"]} == {"B"}
    assert sum(counts(app).values()) == 621 and "Reset a key" not in worker.log()


@pytest.mark.slow
def test_a_sample_that_kafka_has_deleted_is_no_loss(app):
    source = Source(app, partitions=1)
    source.send(events(50))
    worker = app.worker("--topic", source.name, "--name", "m", *FLAGS)
    source.settle()
    worker.stop()
    (deleted,) = app.admin.delete_records([TopicPartition(source.name, 0, 50)]).values()
    deleted.result(60)
    source.send(events(30, seed=1))
    worker.start()
    source.settle()
    assert sum(counts(app).values()) == 80


def test_each_gives_one_letter_for_a_message_and_peek_survives_odd_events(app, source):
    sent = [{"experiment": "e", "messageId": f"m{i}", "batch": events(3, i)} for i in range(300)]
    bad = {"batch": [*events(1), {"amount": "free"}, 7]}
    deep = b'{"a":' * 1000 + b"1" + b"}" * 1000, b'{"a":' + b"[" * 1000 + b"]" * 1000 + b"}"
    source.send([*sent, *sent[:30], bad, *deep])
    shown = streamci("peek", source.name, *app.flags, check=True).stdout
    assert "batch[0].amount" in shown and "--cluster messageId" not in shown
    flags = "--each", "batch", *FLAGS
    assert "991 used" in streamci("peek", source.name, *app.flags, *flags, check=True).stdout

    app.worker("--topic", source.name, *flags)
    source.settle()
    assert sum(counts(app).values()) == 991
    letters = sorted((each["field"], orjson.dumps(each["rows"])) for each in app.dead_letters())
    assert letters == [("amount", b"[1,2]"), ("batch", b"null"), ("batch", b"null")]


def test_a_young_model_that_starts_again_gets_past_an_aborted_transaction(app, source):
    app.configure(table(source, "shop", 'features = ["variant"]'))
    source.send(events(150))
    worker = app.worker()
    source.settle()
    worker.stop()
    producer = app.transactional_producer()
    producer.begin_transaction()
    source.send(events(1), producer=producer)
    producer.abort_transaction(30)
    worker.start().ready()
    source.settle(20)
    assert sum(counts(app).values()) == 150
