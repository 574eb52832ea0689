"""The part of the tests on a cluster that is short enough for CI. test_chaos.py has the rest."""

import asyncio
from contextlib import aclosing, closing
from dataclasses import replace

import pytest
from confluent_kafka.admin import NewTopic

from streamci.kafka.brokers import Brokers
from streamci.kafka.client import Client
from streamci.kafka.fetcher import Fetcher
from tests.kafka.harness import until
from tests.kafka.pulse import Pulse
from tests.kafka.trio import Trio

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("three brokers")]


@pytest.fixture(scope="module")
def broker(java, tmp_path_factory):
    with closing(Trio(tmp_path_factory.mktemp("trio"))) as trio:
        yield trio.start()


def copies(app, names):
    return [until(lambda name=name: app.cluster.copies(name)) for name in names]


@pytest.mark.parametrize(("flags", "wanted"), [([], 2), (["--replication-factor", 1], 1)])
def test_our_topics_have_the_inputs_replication_unless_it_is_chosen(app, flags, wanted):
    name = f"{app.connection.app_id}.theirs"
    app.admin.create_topics([NewTopic(name, 1, 2)])[name].result()
    assert copies(app, [name]) == [2]
    worker = app.worker("--observations-topic", name, *flags).ready()
    assert copies(app, app.topics[1:]) == [wanted] * 4
    assert ("holds the models in one copy" in worker.log()) == (wanted == 1)


def test_records_come_from_the_replica_in_our_rack(app, broker, monkeypatch):
    topic, asked = app.topics.observations, []
    app.send([("a", {"y": 1})] * 3, partition=0)
    near = broker.leader(topic, 0).number % 3 + 1
    connection = replace(app.connection, kafka=f'{{"client.rack": "rack-{near}"}}')

    async def noting(client, node, request, send=Client.send, **options):
        asked.append(node)
        return await send(client, node, request, **options)

    async def read():
        async with aclosing(Fetcher(Brokers(connection), [topic])) as fetcher:
            return len((await fetcher.read((topic, 0), 0)).records), asked[-1]

    monkeypatch.setattr(Client, "send", noting)
    # The leader names a replica only once it has heard that the replica has caught up.
    until(lambda: asyncio.run(read()) == (3, near), describe=lambda: asked)


def test_updates_flow_again_without_a_broker_that_is_lost(app, broker, under_load):
    worker = app.worker().ready()
    assert copies(app, app.topics) == [3] * 5
    with under_load(app), closing(Pulse(app)) as pulse:
        pulse.flowing()
        broker.coordinator(app.connection.app_id).kill()
        pulse.flowing()
    app.assert_exact()
    assert worker.running and "Traceback" not in worker.log(), worker.log()
