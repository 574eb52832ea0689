import os
import sys
import time
from base64 import urlsafe_b64decode
from contextlib import closing
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest

from streamci.errors import StreamciError, Unreachable
from streamci.kafka import tokens
from streamci.kafka.connection import Connection
from tests.kafka.identity import PASSWORD, Issuer

MSK = "b-1.shop.abc123.c2.kafka.eu-west-1.amazonaws.com:9098"  # only ever read, never reached


@pytest.fixture
def issuer(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMCI_PASSWORD", PASSWORD)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with closing(Issuer(tmp_path)) as issuer:
        yield issuer


def token(connection):
    return connection.for_librdkafka()["oauth_cb"](None)


def oidc(issuer, **settings):
    return Connection(sasl="oauthbearer", username="ada", oauth_token_url=issuer.url, **settings)


def test_both_clients_share_a_token_with_its_scope_and_extensions(issuer):
    connection = oidc(issuer, oauth_scope="read write", oauth_extensions="cluster=a-1, pool=b")
    value, expires, _, extensions = token(connection)
    provider = connection.for_aiokafka()["sasl_oauth_token_provider"]
    assert issuer.issued == [value] and expires == pytest.approx(time.time() + 3600, abs=600)
    assert extensions == provider.extensions() == {"cluster": "a-1", "pool": "b"}
    assert issuer.forms == [{"grant_type": ["client_credentials"], "scope": ["read write"]}]


def test_a_token_is_renewed_early_and_serves_until_it_expires(issuer, monkeypatch):
    now, connection = 0, oidc(issuer)
    monkeypatch.setattr(tokens, "time", SimpleNamespace(time=lambda: now))
    issuer.answer = {"access_token": "first", "expires_in": "100"}
    assert token(connection)[:2] == ("first", 100)
    now, issuer.answer = 49, {"access_token": "second", "expires_in": 100}
    assert token(connection)[0] == "first"
    now = 50
    assert token(connection)[:2] == ("second", 150)
    now, issuer.status = 149, 503
    assert token(connection)[0] == "second"
    now = 150
    with pytest.raises(Unreachable, match="fails with status 503"):
        token(connection)


@pytest.mark.parametrize(
    ("status", "answer", "words"),
    [
        (401, None, "refused the login, with status 401"),
        (302, None, "refused the login, with status 302"),
        (200, {"id_token": "a"}, "gave no access token"),
        (200, {"access_token": "a\x01auth=b"}, "gave no access token"),
        (200, ["a"], "gave no access token"),
    ],
)
def test_a_refusal_is_named_and_holds_no_secret(issuer, status, answer, words):
    issuer.status, issuer.answer = status, answer
    with pytest.raises(StreamciError, match=words) as error:
        token(oidc(issuer))
    assert "horse" not in str(error.value) and "Basic" not in str(error.value)
    assert len(issuer.forms) == 1 and not isinstance(error.value, Unreachable)


def test_a_token_server_that_is_down_is_tried_again(issuer):
    issuer.close()
    with pytest.raises(Unreachable, match="does not answer"):
        token(oidc(issuer))


@pytest.fixture
def aws(monkeypatch, tmp_path):
    """The SDK finds only what a test gives it, and asks no server."""
    variables = {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "MADEUP",
        "AWS_SECRET_ACCESS_KEY": "hush",
    }
    files = "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in (variables | dict.fromkeys(files, str(tmp_path / "absent"))).items():
        monkeypatch.setenv(name, value)
    return monkeypatch


@pytest.mark.parametrize(("broker", "region"), [(MSK, "eu-west-1"), ("127.0.0.1:1", "us-east-2")])
def test_an_msk_token_is_signed_for_the_brokers_region(aws, broker, region):
    aws.setenv("AWS_REGION", "us-east-2")
    connection = Connection(broker=broker, sasl="aws-msk-iam")
    value, expires, *_ = token(connection)
    url = urlsafe_b64decode(value + "==").decode()
    query = parse_qs(urlsplit(url).query)
    assert query["Action"] == ["kafka-cluster:Connect"] and "hush" not in url
    key, _, signed_for, *_ = query["X-Amz-Credential"][0].split("/")
    assert (key, signed_for) == ("MADEUP", region)
    assert expires == pytest.approx(time.time() + int(query["X-Amz-Expires"][0]), abs=300)
    assert connection.for_aiokafka()["security_protocol"] == "SASL_SSL"


def test_what_msk_lacks_is_named(aws):
    with pytest.raises(StreamciError, match="needs AWS_REGION"):
        tokens.from_aws("127.0.0.1:1")
    aws.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(StreamciError, match="found no credentials"):
        tokens.from_aws(MSK)
    aws.setitem(sys.modules, "aws_msk_iam_sasl_signer.MSKAuthTokenProvider", None)
    with pytest.raises(StreamciError, match="extra named aws"):
        tokens.from_aws(MSK)
