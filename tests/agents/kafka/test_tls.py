import ssl

import pytest
from confluent_kafka import Producer

from streamci.errors import StreamciError
from streamci.kafka.connection import Connection
from tests.kafka.identity import certify, encrypt


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    encrypt(certify(folder, "us", certify(folder, "authority")).with_suffix(".key"))
    (folder / "wrong.password").write_text("hush")
    return folder


def connect(folder, **files):
    return Connection(tls=True, **{name: folder / file for name, file in files.items()})


def test_both_clients_trust_the_same_authority_on_the_same_terms(folder, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(folder / "authority.crt"))
    for name, files in (("authority", {}), ("us", {"ca_file": "us.crt"})):
        connection = connect(folder, **files)
        context = connection.for_aiokafka()["ssl_context"]
        assert [each["subject"] for each in context.get_ca_certs()] == [((("commonName", name),),)]
        assert connection.for_librdkafka()["ssl.ca.location"] == str(folder / f"{name}.crt")
        assert context.check_hostname and not context.verify_flags & ssl.VERIFY_X509_STRICT


@pytest.mark.parametrize(
    "files",
    [
        {"cert_file": "us.pem"},
        {"cert_file": "us.crt", "key_file": "us.key"},
        {"cert_file": "us.crt", "key_file": "us.locked", "key_password_file": "us.password"},
    ],
)
def test_both_clients_open_the_key(folder, files):
    settings = connect(folder, **files).for_librdkafka()
    del settings["bootstrap.servers"]
    assert len(Producer(settings)) == 0


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"key_file": "us.locked"}, "us.locked is encrypted. Give --key-password-file"),
        ({"key_file": "us.locked", "key_password_file": "wrong.password"}, "does not open with"),
        ({"key_file": "authority.key"}, "the key of another certificate"),
        ({}, "holds no private key in PEM. Give the key as --key-file"),
        ({"key_file": "absent"}, "Cannot read .*absent"),
        ({"cert_file": "us.key"}, "us.key holds no certificate"),
        ({"ca_file": "us.password"}, "us.password holds no certificate"),
    ],
)
@pytest.mark.parametrize("client", ["for_aiokafka", "for_librdkafka"])
def test_a_wrong_file_is_named(folder, files, words, client):
    with pytest.raises(StreamciError, match=words):
        getattr(connect(folder, **{"cert_file": "us.crt"} | files), client)()
