import json
from contextlib import closing

import pytest
from confluent_kafka import Consumer

from streamci.cli import app
from streamci.errors import StreamciError
from streamci.kafka import client_settings
from streamci.kafka.cluster import reader_settings
from streamci.kafka.connection import Connection


def test_the_table_reaches_both_clients_with_or_without_quotes(tmp_path):
    (tmp_path / "config").write_text(
        '[kafka]\nclient.rack = "a"\n"session.timeout.ms" = 20000\nsocket.keepalive.enable = true\n'
        'linger.ms = 5\n[[model]]\nloss = "linear"'
    )
    connection = app.parse_args(["worker", "--config", str(tmp_path / "config")])[1].kwargs[
        "connection"
    ]
    settings = connection.for_librdkafka({"linger.ms": 100})
    assert (settings["linger.ms"], settings["socket.keepalive.enable"]) == ("5", "true")
    shared = client_settings.for_aiokafka(connection.client_settings)
    assert (shared["client_rack"], shared["session_timeout_ms"]) == ("a", 20_000)


@pytest.mark.parametrize("text", ['{"fetch.max.bytes": 100000}', '{"session.timeout.ms": 400000}'])
def test_a_setting_for_the_input_does_not_keep_the_other_consumers_from_starting(text):
    connection = Connection(kafka=text)
    settings = connection.for_librdkafka(reader_settings(connection, "read_committed"))
    del settings["bootstrap.servers"]
    with closing(Consumer(settings)) as consumer:
        assert consumer.assignment() == []


@pytest.mark.parametrize(
    "name",
    [
        *("acks", "request.required.acks", "topic.acks", "enable.idempotence", "retries"),
        *("transactional.id", "isolation.level", "enable.auto.commit", "auto.offset.reset"),
        *("allow.auto.create.topics", "partitioner", "group.id", "bootstrap.servers", "debug"),
        *("sasl.password", "ssl.key.pem", "security.protocol", "plugin.library.paths"),
        "enable.ssl.certificate.verification",
    ],
)
def test_a_setting_that_would_break_a_guarantee_is_refused_without_its_value(name):
    with pytest.raises(StreamciError, match=f"cannot set {name}: ") as error:
        Connection(kafka=json.dumps({name: "hush"}))
    assert "hush" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"lingerms": 5}', 'No such configuration property: "lingerms"'),
        ('{"linger.ms": "soon"}', "linger.ms"),
        ('{"session.timeout.ms": 1.5}', "session.timeout.ms"),
        ('{"client.id": ["a"]}', "client.id must be text"),
        ('{"heartbeat.interval.ms": 9000}', r"below session.timeout.ms \(8000\)"),
        ('{"fetch.wait.max.ms": 5000, "socket.timeout.ms": 5000}', "below socket.timeout.ms"),
        ('{"receive.message.max.bytes": 1000000}', "must be >= `fetch.max.bytes`"),
        ("client.id=a", "must be JSON"),
        ("[]", "must be JSON"),
    ],
)
def test_a_mistake_is_named(text, words):
    with pytest.raises(StreamciError, match=words):
        Connection(kafka=text)
