"""The worker, `send` and `tail` on a broker that checks who they are and what they may do.

Like most, it also creates any topic that a client asks about.
"""

import os
import re
import shutil
import time
from contextlib import closing

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from tests.kafka.harness import App, Broker, free_port, streamci, until
from tests.kafka.identity import PASSWORD, Issuer, certify, encrypt

pytestmark = pytest.mark.xdist_group("secure")  # they share the broker
slow = pytest.mark.slow

WRONG, PLAIN = "wrong-staple", "plain-battery"
SESSION_SECONDS = 5  # of SCRAM-SHA-512, after which the broker wants a new login
RIGHTS = [
    ("Read", "observations"),
    ("Write", "intervals"),
    ("Write", "dead-letters"),
    *((right, role) for role in ("changelog", "keys") for right in ("Read", "Write")),
    *(("Create", role) for role in ("intervals", "dead-letters", "changelog", "keys")),
    *(("DescribeConfigs", role) for role in ("observations", "intervals", "dead-letters")),
    *(("DescribeConfigs", role) for role in ("changelog", "keys")),
    ("Read", "group"),
    ("Write", "transactional IDs"),
]


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oidc")
    with closing(Issuer(folder, life=10)) as issuer, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        yield issuer


@pytest.fixture(scope="module")
def broker(java, issuer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    authority = certify(folder, "authority")
    keystore, client = (certify(folder, name, authority) for name in ("broker", "us"))
    plain, secure, mutual, controller = (free_port() for _ in range(4))
    own, package = "listener.name.secure", "org.apache.kafka.common.security"
    login = f"{own}.{{}}.sasl.jaas.config={package}.{{}}LoginModule required {{}};".format
    broker = Broker(
        folder,
        f"listeners=CLIENT://127.0.0.1:{plain},SECURE://127.0.0.1:{secure},"
        f"MUTUAL://127.0.0.1:{mutual},CONTROLLER://127.0.0.1:{controller}",
        f"controller.quorum.voters=1@127.0.0.1:{controller}",
        "listener.security.protocol.map=CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
        "SECURE:SASL_SSL,MUTUAL:SSL",
        "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        login("plain", "plain.Plain", f'user_ada="{PLAIN}" user_bob="{PLAIN}"'),
        login("scram-sha-256", "scram.Scram", ""),
        login("scram-sha-512", "scram.Scram", ""),
        login("oauthbearer", "oauthbearer.OAuthBearer", ""),
        f"{own}.scram-sha-512.connections.max.reauth.ms={SESSION_SECONDS * 1000}",
        f"{own}.oauthbearer.connections.max.reauth.ms=3600000",  # or as long as the token lives
        f"{own}.oauthbearer.sasl.server.callback.handler.class="
        f"{package}.oauthbearer.OAuthBearerValidatorCallbackHandler",
        f"sasl.oauthbearer.jwks.endpoint.url={issuer.public_keys.as_uri()}",
        "sasl.oauthbearer.expected.audience=kafka",
        "sasl.oauthbearer.clock.skew.seconds=0",
        "listener.name.mutual.ssl.client.auth=required",
        "ssl.keystore.type=PEM",
        f"ssl.keystore.location={keystore.with_suffix('.pem')}",
        "ssl.truststore.type=PEM",
        f"ssl.truststore.location={authority}",
        "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users=User:ANONYMOUS;User:ada;User:eve;User:CN=us",
        "auto.create.topics.enable=true",
        port=plain,
    )
    allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={issuer.public_keys.as_uri()}"
    broker.start(env=os.environ | {"JDK_JAVA_OPTIONS": allowed})
    broker.authority, broker.client = authority, client
    broker.secure, broker.mutual = (["--broker", f"127.0.0.1:{port}"] for port in (secure, mutual))
    with closing(App(broker, folder)) as app:
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            set_password(app, "ada", PASSWORD, mechanism)
    yield broker
    broker.kill()


def set_password(app, user, password, mechanism=ScramMechanism.SCRAM_SHA_512):
    kind = ScramCredentialInfo(mechanism, 4096)
    change = UserScramCredentialUpsertion(user, kind, password.encode())
    app.admin.alter_user_scram_credentials([change])[user].result()


def log_in(app, sasl, *flags, user="ada"):
    """From now on the application's commands do so. Returns the file with the password."""
    file = app.folder / "password"
    file.write_text(f"{PLAIN if sasl == 'plain' else PASSWORD}\n")
    login = "--sasl", sasl, "--username", user, "--password-file", file
    app.flags[:2] = *app.broker.secure, "--ca-file", app.broker.authority, *login, *flags
    return file


def flows(app, seconds=0):
    """Rows get through, now and for so long."""
    end = time.monotonic() + seconds
    while True:
        app.send([("a", {"y": 1}), ("b", b"{")])
        app.settle()
        if time.monotonic() >= end:
            return


def told(worker):
    return worker.log() + worker.get("/metrics")[1].decode() + worker.get("/models/a")[1].decode()


@pytest.fixture
def commands(tmp_path):
    (tmp_path / "rows.csv").write_text("y\n1\n3\n")
    return {
        "send": ["send", tmp_path / "rows.csv", "--target", "y"],
        "tail": ["tail", "--once", "--json"],
        "worker": ["worker", "--port", free_port(), "--data-dir", tmp_path],
    }


def run_all(app, commands):
    worker = app.worker().ready()
    streamci(*commands["send"], *app.flags, check=True)
    app.settle()
    assert '"n":2' in streamci(*commands["tail"], *app.flags).stdout
    return worker


@pytest.mark.parametrize(
    "sasl", ["plain", *(pytest.param(f"scram-sha-{bits}", marks=slow) for bits in (256, 512))]
)
def test_a_password(app, commands, sasl):
    password = log_in(app, sasl).read_text().strip()
    assert password not in told(run_all(app, commands))


@pytest.mark.slow
def test_an_encrypted_key_and_an_authority_in_ssl_cert_file(app, broker, commands, monkeypatch):
    key, password = encrypt(broker.client.with_suffix(".key"))
    monkeypatch.setenv("SSL_CERT_FILE", str(broker.authority))
    files = "--cert-file", broker.client, "--key-file", key, "--key-password-file", password
    app.flags[:2] = *broker.mutual, *files
    assert PASSWORD not in told(run_all(app, commands))


@slow
def test_tokens_that_expire(app, issuer, commands):
    log_in(app, "oauthbearer", "--oauth-token-url", issuer.url)
    worker = run_all(app, commands)
    before = len(issuer.issued)
    flows(app, 2 * issuer.life)
    for partition in range(app.partitions):  # some have been idle all the while
        app.send([(f"late-{partition}", {"y": 1})], partition)
    app.assert_exact()
    assert len(issuer.issued) >= before + 2 and "Traceback" not in worker.log()
    assert not [secret for secret in (PASSWORD, *issuer.issued) if secret in told(worker)]


@slow
def test_a_token_server_that_fails_for_longer_than_a_token_lives(app, issuer, monkeypatch):
    log_in(app, "oauthbearer", "--oauth-token-url", issuer.url)
    worker = app.worker().ready()
    flows(app, 2 * issuer.life)
    assert "ERROR" not in worker.log()
    with monkeypatch.context() as during:
        during.setattr(issuer, "status", 503)
        until(lambda: "has made no progress" in worker.log(), 120, app.logs)
    assert "fails with status 503" in worker.log()
    flows(app)
    app.assert_exact()
    assert "Traceback" not in worker.log(), worker.log()


@slow
@pytest.mark.parametrize("we_are_told", [True, False])
def test_a_password_that_is_rotated(app, we_are_told):
    set_password(app, "eve", PASSWORD)
    file = log_in(app, "scram-sha-512", user="eve")
    worker = app.worker().ready()
    flows(app)
    set_password(app, "eve", WRONG)
    if not we_are_told:
        until(lambda: not worker.running, 120, app.logs)
        assert "refused the login" in worker.last_words()
    file.write_text(WRONG)
    if not we_are_told:
        worker.start()
    flows(app, 2 * SESSION_SECONDS)
    app.assert_exact()
    assert PASSWORD not in told(worker) and WRONG not in told(worker)


@pytest.mark.parametrize(
    ("command", "sasl"), [("worker", "plain"), ("send", "scram-sha-256"), ("tail", "plain")]
)
@pytest.mark.slow
def test_a_wrong_password_or_an_untrusted_certificate_is_one_line(broker, commands, command, sasl):
    for tls, words in (
        (["--ca-file", broker.authority], "refused the login"),
        (["--tls"], "is not trusted"),
    ):
        flags = *broker.secure, *tls, "--sasl", sasl, "--username", "ada"
        run = streamci(*commands[command], *flags, env=os.environ | {"STREAMCI_PASSWORD": WRONG})
        (line,) = run.stderr.splitlines()
        assert run.returncode == 1 and words in line and WRONG not in line


def grant(app, rights):
    def binding(right, role):
        name, literal = app.connection.app_id, ResourcePatternType.LITERAL
        resource = {
            "group": (ResourceType.GROUP, name, literal),
            "transactional IDs": (
                ResourceType.TRANSACTIONAL_ID,
                f"{name}-",
                ResourcePatternType.PREFIXED,
            ),
        }.get(role, (ResourceType.TOPIC, f"{name}.{role}", literal))
        operation = AclOperation[right.replace("Configs", "_configs").upper()]
        return AclBinding(*resource, "User:bob", "*", operation, AclPermissionType.ALLOW)

    for created in app.admin.create_acls([binding(*each) for each in rights]).values():
        created.result()


@pytest.mark.parametrize(
    ("right", "role"),
    [pytest.param(*each, marks=[slow] * (each not in RIGHTS[:2])) for each in RIGHTS],
)
@pytest.mark.slow
def test_a_missing_right_is_named_and_the_listed_ones_are_enough(app, right, role):
    name = app.connection.app_id
    grant(app, set(RIGHTS) - {(right, role)} | {("Describe", role)})
    log_in(app, "plain", user="bob")
    app.send([("a", {"y": 1}), ("b", b"{")])
    worker = app.worker()
    if (right, role) == ("Read", "changelog"):  # an empty one is not read
        app.settle()
        worker.stop()
        shutil.rmtree(worker.data_dir)
        worker.start()
    others = {"group": f"group {name}", "transactional IDs": f"IDs that start with {name}-"}
    named = others.get(role, f"{name}.{role}")
    assert f"Grant this user {right} on the " in worker.last_words()
    assert named in worker.last_words()
    foreseen = re.findall(r"This user lacks (\w+) on the topic (\S+),", worker.log())
    assert foreseen == [(right, named)] * (role not in others and right in ("Read", "Write"))
    grant(app, [(right, role)])
    worker.start()
    app.assert_exact()


@slow
def test_the_rights_for_an_existing_topic_are_named_and_enough(app):
    name = app.connection.app_id
    app.cluster.ensure(f"{name}.events", 2)
    app.send([(None, {"v": 1})], topic=f"{name}.events")
    grant(app, RIGHTS)
    log_in(app, "plain", user="bob")
    worker = app.worker("--topic", f"{name}.events", "--target", "v")
    lacking = {"Describe": "events", "Read": "events", "Write": "observations"}
    while lacking:  # A reader's first watermark and its first fetch can come in either order.
        right = worker.last_words().split("Grant this user ")[1].split()[0]
        role = lacking.pop(right)
        assert f"{name}.{role}" in worker.last_words()
        assert role == "events" or f"lacks Write on the topic {name}.{role}," in worker.log()
        grant(app, [(right, role)])
        worker.start()
    until(app.latest, describe=worker.log)


@slow
@pytest.mark.parametrize(("command", "right", "role"), [("send", "Write", 0), ("tail", "Read", 1)])
def test_a_right_that_a_command_lacks_is_named(app, commands, command, right, role):
    topic = app.topics[role]
    app.cluster.ensure(topic, 1)
    log_in(app, "plain", user="bob")
    for missing in ("Describe", right):
        run = streamci(*commands[command], *app.flags)
        assert run.returncode == 1 and f"user {missing} on the topic {topic}." in run.stderr
        grant(app, [(missing, topic.partition(".")[2])])
    streamci(*commands[command], *app.flags, check=True)


@slow
@pytest.mark.parametrize("role", ["changelog", "intervals", "observations"])
def test_a_topic_that_is_deleted_under_the_worker_is_not_made_by_the_broker(app, role):
    worker, name = app.worker().ready(), getattr(app.topics, role)
    flows(app)
    settings = app.cluster.settings(name)
    app.admin.delete_topics([name])[name].result()
    if role != "observations":
        app.send([("a", {"y": 1})])
    assert f"{name} was deleted" in worker.last_words()
    assert app.cluster.describe(name) is None
    if role != "observations":
        worker.start().ready()
        assert (app.cluster.describe(name).partitions, app.cluster.settings(name)) == (4, settings)
