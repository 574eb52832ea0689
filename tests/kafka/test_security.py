"""The worker, `send` and `tail` on a SASL_SSL listener."""

import os
import subprocess
from contextlib import closing

import pytest
from confluent_kafka.admin import ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from tests.kafka.harness import App, Broker, free_port, streamci

PASSWORD, WRONG = "correct-horse", "wrong-staple"


def certify(folder, name):
    """A self-signed certificate, and a file with both it and its key."""
    key, certificate, both = (folder / f"{name}.{kind}" for kind in ("key", "crt", "pem"))
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext"
    arguments = ["subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*command.split(), *arguments], check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())
    return certificate, both


@pytest.fixture(scope="module")
def broker(java, tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    (certificate, keystore), (client, client_pem) = certify(folder, "broker"), certify(folder, "us")
    plain, secure, mutual, controller = (free_port() for _ in range(4))
    login = (
        "listener.name.secure.{}.sasl.jaas.config=org.apache.kafka.common.security.{} required {};"
    )
    broker = Broker(
        folder,
        f"listeners=CLIENT://127.0.0.1:{plain},SECURE://127.0.0.1:{secure},"
        f"MUTUAL://127.0.0.1:{mutual},CONTROLLER://127.0.0.1:{controller}",
        f"controller.quorum.voters=1@127.0.0.1:{controller}",
        "listener.security.protocol.map=CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
        "SECURE:SASL_SSL,MUTUAL:SSL",
        "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        login.format("plain", "plain.PlainLoginModule", f'user_ada="{PASSWORD}"'),
        login.format("scram-sha-256", "scram.ScramLoginModule", ""),
        login.format("scram-sha-512", "scram.ScramLoginModule", ""),
        "listener.name.mutual.ssl.client.auth=required",
        "ssl.keystore.type=PEM",
        f"ssl.keystore.location={keystore}",
        "ssl.truststore.type=PEM",
        f"ssl.truststore.location={client}",
        port=plain,
    ).start()
    broker.trusting = ["--ca-file", certificate]
    broker.secure = ["--broker", f"127.0.0.1:{secure}", "--username", "ada"]
    broker.mutual = ["--broker", f"127.0.0.1:{mutual}", "--cert-file", client_pem]
    with closing(App(broker, folder)) as app:
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            kind = ScramCredentialInfo(mechanism, 4096)
            user = UserScramCredentialUpsertion("ada", kind, PASSWORD.encode())
            app.admin.alter_user_scram_credentials([user])["ada"].result()
    yield broker
    broker.kill()


@pytest.fixture
def commands(tmp_path):
    (tmp_path / "rows.csv").write_text("y\n1\n3\n")
    return {
        "send": ["send", tmp_path / "rows.csv", "--target", "y"],
        "tail": ["tail", "--once", "--json"],
        "worker": ["worker", "--port", free_port(), "--data-dir", tmp_path],
    }


@pytest.mark.xdist_group("secure")
@pytest.mark.parametrize(
    "login",
    [
        "plain",
        "scram-sha-512",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("scram-sha-256", "certificate")),
    ],
)
def test_rows_go_through(app, broker, commands, login, tmp_path):
    (tmp_path / "password").write_text(PASSWORD + "\n")
    sasl = [*broker.secure, "--sasl", login, "--password-file", tmp_path / "password"]
    app.flags[:2] = broker.trusting + (broker.mutual if login == "certificate" else sasl)
    worker = app.worker().ready()
    assert streamci(*commands["send"], *app.flags).returncode == 0
    app.settle()
    assert '"n":2' in streamci(*commands["tail"], *app.flags).stdout
    assert PASSWORD not in worker.log() + worker.get("/metrics")[1].decode()


@pytest.mark.xdist_group("secure")
@pytest.mark.parametrize(
    ("command", "sasl"), [("worker", "plain"), ("send", "scram-sha-256"), ("tail", "plain")]
)
def test_a_wrong_password_or_an_untrusted_certificate_is_one_line(broker, commands, command, sasl):
    for password, tls, words in (
        (WRONG, broker.trusting, "refused the login"),
        (PASSWORD, ["--tls"], "is not trusted"),
    ):
        flags = *broker.secure, *tls, "--sasl", sasl
        run = streamci(*commands[command], *flags, env=os.environ | {"STREAMCI_PASSWORD": password})
        (line,) = run.stderr.splitlines()
        assert run.returncode == 1 and words in line and password not in line
