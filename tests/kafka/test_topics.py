"""Models on a topic that is not ours, through all that happens to it and to them."""

import asyncio
import random
import time
from base64 import b64decode
from collections import Counter
from contextlib import aclosing
from datetime import UTC, datetime

import jsonschema
import orjson
import pytest
from confluent_kafka import Producer, TopicPartition

from streamci.block.coded import Coded
from streamci.kafka.brokers import Brokers
from streamci.kafka.fetcher import Fetcher
from streamci.repartition.chunks import partitions_of
from streamci.sources.topics.originals import with_originals
from tests.kafka.harness import ROOT, streamci, until
from tests.kafka.source import Source

FLAGS = "--target", "amount", "--features", "variant", "--key", "experiment"
PURCHASES = "--where", "type == 'purchase'", *FLAGS, "--cluster", "user.id"


def events(count, seed=0, **more):
    rng = random.Random(seed)
    users = [rng.randrange(400) for _ in range(count)]
    return [
        {
            "type": rng.choice(["visit", "purchase"]),
            "experiment": rng.choice(["exp-1", "exp/2"]),
            "variant": "AB"[user % 2],
            "amount": rng.gauss(20 + user % 2, 3),
            "user": {"id": user},
        }
        | more
        for user in users
    ]


def counts(app):
    return {key: update["n"] for key, update in app.latest().items()}


def table(source, name, *lines):
    head = "[[model]]", f'name = "{name}"', f'topic = "{source.name}"', 'target = "amount"'
    return "\n".join([*head, *lines, ""])


def test_each_event_is_used_counted_or_a_dead_letter(app, source):
    sent, purchase = events(6000), events(1, type="purchase")[0]
    bad = {
        "amount": purchase | {"amount": "free"},
        "user.id": purchase | {"user": {"id": None}},
        "experiment": purchase | {"experiment": None},
        None: b"\xff{",
    }
    source.send([*sent, *bad.values(), None, {"type": "visit", "command": "reset", "y": 1}])
    aborted = app.transactional_producer()
    aborted.begin_transaction()
    source.send(events(50), producer=aborted)
    aborted.abort_transaction(60)
    worker = app.worker("--topic", source.name, "--name", "shop", *PURCHASES)
    source.settle()

    bought = Counter(each["experiment"] for each in sent if each["type"] == "purchase")
    assert counts(app) == {"shop/exp-1": bought["exp-1"], "shop/exp%2F2": bought["exp/2"]}
    assert {update["status"] for update in app.latest().values()} == {"ok"}
    wanted = {"used": bought.total(), "filtered": 6001 - bought.total(), "refused": 4}
    for outcome, count in (wanted | {"tombstone": 1}).items():
        assert worker.metric("streamci_events_total", outcome=outcome) == [count]
    assert worker.metric("streamci_source_lag_messages") == [0, 0, 0]
    assert not worker.metric("streamci_mapping_doubts")

    values = {(each.partition(), each.offset()): each.value() for each in app.read(source.name)}
    letters, schema = app.dead_letters(), (ROOT / "schemas/dead-letter.json").read_bytes()
    assert Counter(letter["field"] for letter in letters) == Counter(bad.keys())
    for letter in letters:
        jsonschema.validate(letter, orjson.loads(schema))
        partition, offset, topic = letter["source"].values()
        assert (topic, b64decode(letter["value_base64"])) == (
            source.name,
            values[partition, offset],
        )


@pytest.mark.slow
def test_a_topic_that_comes_late_has_too_many_levels_and_is_made_anew(app):
    name = f"shop.{app.connection.app_id}.events"
    worker = app.worker("--topic", name, "--target", "amount", "--features", "code").ready()
    time.sleep(1.5)
    source, sent = (
        Source(app),
        [{"amount": n, "code": f"c{n}", "n": "x" * 9000} for n in range(500)],
    )
    source.send(sent, partition=1)
    source.settle()
    letters = sorted(app.dead_letters(), key=lambda each: each["source"]["offset"])
    assert [orjson.loads(b64decode(each["value_base64"])) for each in letters] == sent[200:]
    assert {(each["cause"], each["field"]) for each in letters} == {("too_many_columns", "code")}

    worker.stop()
    app.admin.delete_topics([name])[name].result()
    until(lambda: not app.cluster.describe(name))
    Source(app).send(sent[:30], producer=Producer(app.client))
    assert f"{name} was made anew" in worker.start().last_words()
    worker.start("--accept-loss")
    until(lambda: counts(app) == {name: 230}, describe=worker.log)


def test_a_backlog_is_mapped_in_time_order_from_where_each_model_starts(app, source):
    first = round(time.time()) * 1000 - 3_600_000
    for partition in range(3):  # as a copy from another cluster arrives
        for step in range(partition, 90, 3):
            source.send(events(100), partition=partition, timestamp=first + 1000 * step)
    middle = datetime.fromtimestamp(first / 1000 + 60, UTC).isoformat()
    starts = {"all": "earliest", "later": middle, "new": "latest"}
    app.configure("".join(table(source, name, f'start = "{at}"') for name, at in starts.items()))
    worker = app.worker().ready()
    source.settle()
    times = {(each.partition(), each.offset()): each.timestamp() for each in app.read(source.name)}
    order = [times[place] for place in source.mapped()["all"]]
    assert order == sorted(order)

    worker.stop()
    source.send(events(7))
    worker.start()
    source.settle()
    assert counts(app) == {"all": 9007, "later": 3007, "new": 7}


@pytest.mark.slow
def test_a_compacted_topic_gains_a_partition_and_a_model(app):
    source = Source(app, cleanup_policy="compact", segment_ms="100", max_compaction_lag_ms="100")
    app.configure(table(source, "first"))
    source.send([(str(n), each) for n, each in enumerate(events(3000))])
    worker = app.worker().ready()
    source.settle()
    source.add_partition()
    source.send([(str(n), each) for n, each in enumerate(events(3000))], partition=3)
    source.settle()
    assert counts(app) == {"first": 6000}

    for partition in range(4):
        source.send([("same", each) for each in events(500)], partition=partition)
    source.settle()
    worker.kill()

    def is_compacted():
        for partition in range(4):
            source.send([("same", None)], partition=partition)
        return sum(each.value() is not None for each in app.read(source.name)) == 6000

    until(is_compacted)
    app.configure(table(source, "first") + table(source, "second", 'features = ["variant"]'))
    worker.start()
    source.settle()
    assert counts(app) == {"first": 8000, "second": 6000}
    app.assert_exact()


@pytest.mark.slow
def test_a_new_model_waits_until_every_worker_has_it(app, source):
    source.send(events(2000))
    app.configure(table(source, "m", 'key = "user.id"'))
    with_it = app.config.read_text()
    first = app.worker().ready()
    source.settle()
    app.configure("")
    lacking = app.worker().ready()
    until(lambda: first.ready().metric("streamci_partitions") == [2])
    source.send(events(2000, user={"id": "new"}) + events(2000, user={"id": "newer"}))
    time.sleep(3)
    assert sum(counts(app).values()) == 2000
    assert first.metric("streamci_mapping_doubts", doubt="unshared") == [1]
    app.configure(with_it)
    lacking.stop()
    lacking.start()
    source.settle()
    assert sum(counts(app).values()) == 6000
    assert {update["model"] for update in app.updates()} == {"m"}


@pytest.mark.slow
def test_a_wrong_mapping_is_told_and_can_be_mended_until_it_has_rows(app, source):
    source.send(events(500))
    model = "--topic", source.name, "--features", "variant"
    worker = app.worker()
    worker.stop()
    worker.start(*model, "--target", "amont", "--where", "type == 'Purchase'").ready()
    until(lambda: len(worker.metric("streamci_mapping_doubts")) == 2, 10, worker.log)
    assert "the field 'amont'. The nearest name is 'amount'" in worker.log()
    assert "meets where" in worker.log() and "'purchase'" in worker.log()
    source.settle()
    worker.stop()

    worker.start(*model, "--target", "amount")
    until(lambda: app.latest(), describe=worker.log)
    source.settle()
    worker.stop()
    assert counts(app) == {source.name: 500}
    words = worker.start(*model, "--target", "log(amount)").last_words()
    assert "its target was 'amount'" in words and "new name" in words


@pytest.mark.slow
def test_events_deleted_unread_stop_the_worker(app, source):
    source.send(events(100), partition=1)
    worker = app.worker("--topic", source.name, "--target", "amount")
    source.settle()
    worker.stop()
    source.send(events(100), partition=1)
    for done in app.admin.delete_records([TopicPartition(source.name, 1, 160)]).values():
        done.result()
    assert f"offsets 100 to 159 of partition 1 of {source.name}" in worker.start().last_words()
    worker.start("--accept-loss")
    source.settle()
    assert counts(app) == {source.name: 140}


@pytest.mark.slow
def test_keys_expire_and_are_reset_and_deleted(app, source):
    keyed = 'key = "experiment"'
    app.configure(table(source, "brief", keyed, 'expire_after = "4s"') + table(source, "m", keyed))
    for name in ("a-1", "a-2", "b", "c"):
        source.send(events(50, experiment=name))
    worker = app.worker()
    source.settle()

    def have_expired():
        source.send(events(1, experiment="b"))
        return worker.metric("streamci_commands_total", command="expire") == [3]

    until(have_expired, describe=worker.log)
    assert [key for key in app.states() if key.startswith(b"brief")] == [b"brief/b"]
    assert app.latest()["brief/c"]["status"] == "deleted"
    assert not worker.metric("streamci_estimate", key="brief/c")

    assert "no key 'm/d'" in streamci("reset", "m/c", "m/d", *app.flags).stderr
    declined = streamci("delete", "--match", "m/*", *app.flags, input="\n")
    assert declined.returncode and declined.stdout.startswith("m/a-1\nm/a-2\nm/b\nm/c\nDelete 4")
    streamci("delete", "--match", "m/a-*", *app.flags, input="y\n", check=True)
    streamci("reset", "m/c", *app.flags, check=True)
    until(lambda: b"brief/b" not in app.states())
    app.assert_exact()
    assert app.states().keys() == {b"m/b", b"m/c"} and counts(app)["m/c"] == 0
    assert "Key 'm/c' was reset." in worker.log() and "Key 'm/a-2' was deleted." in worker.log()


def test_peek_shows_the_fields_and_a_config_that_gives_its_trial_fit(app, source):
    source.send([*events(3000), *events(1000, coupon="\x1b[2Jx"), b"?"])
    lines = streamci("peek", source.name, *app.flags, check=True).stdout.splitlines()
    cells = {line.split()[0]: line.split()[1:4] for line in lines if line}
    assert cells["coupon"] == ["text", "75%", "1"] and cells["variant"] == ["text", "0%", "2"]
    assert lines[0].startswith(f"{source.name}: JSON.") and "\x1b" not in "".join(lines)
    assert "add --cluster user.id" in lines[-1]

    trial = streamci("peek", source.name, *app.flags, *PURCHASES, check=True).stdout
    assert not app.cluster.describe(app.topics.keys)
    app.configure(trial[trial.index("[[model]]") :])
    app.worker()
    source.settle()
    shown = [line.split()[:2] for line in trial.splitlines() if " intercept " in line]
    assert shown == sorted([key, f"{n:,}"] for key, n in counts(app).items()) != []
    assert "no topic" in streamci("peek", "shop.event", *app.flags).stderr


def test_the_observation_topic_tells_what_it_would_misread(app):
    app.configure('[[model]]\nkeys = "shop-*"\nloss = "poisson"')
    app.send([('"shop-1"', {"price": 1.2, "y": 3})] * 3)
    envelope = {"schema": {"type": "struct"}, "payload": {"y": 1}}
    app.send([("k", each) for each in ({"command": "reset", "y": 1}, b"\0\0\0\0\7\2", envelope)])
    worker = app.worker()
    app.settle()
    assert counts(app) == {'"shop-1"': 3}
    assert worker.log().count("price") == worker.log().count("matches no") == 1, worker.log()
    command, avro, connect = (letter["detail"] for letter in app.dead_letters())
    assert "command" in command and "Avro" in avro and "Connect" in connect
    assert "topic" in avro and "topic" in connect


def test_a_letter_keeps_its_row_if_the_event_is_gone(app, source):
    async def restore(*places):
        letters = [
            {"key": "m", "mapped": True, "source": {"topic": topic, "partition": n, "offset": at}}
            for topic, n, at in places
        ]
        async with aclosing(Fetcher(Brokers(app.connection), [source.name])) as fetcher:
            return [key async for key, _ in with_originals(fetcher, letters)]

    source.send([("user", {"v": 1})] * 10, partition=0)
    for done in app.admin.delete_records([TopicPartition(source.name, 0, 5)]).values():
        done.result()
    name = source.name
    places = (name, 0, 2), (name, 0, 7), (name, 0, 99), ("gone", 0, 100)
    assert asyncio.run(restore(*places)) == [b"m", b"user", b"m", b"m"]


def test_a_keys_rows_go_to_the_partition_that_a_producer_would_choose(app):
    rng = random.Random(0)
    keys = ["".join(rng.choices("az09/é中", k=rng.randint(1, 12))) for _ in range(500)]
    app.send((key, b"{}") for key in keys)
    chosen = {each.key().decode(): each.partition() for each in app.read(app.topics.observations)}
    coded = Coded.of(keys)
    ours = partitions_of(coded.table, app.partitions)[coded.codes]
    assert ours.tolist() == [chosen[key] for key in keys]
