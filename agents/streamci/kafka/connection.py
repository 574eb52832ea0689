"""How to reach Kafka, and the names of an application's topics."""

import logging
import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from streamci import limits
from streamci.config import TOPIC
from streamci.errors import StreamciError
from streamci.kafka import client_settings, tokens
from streamci.kafka.tls import Tls

PASSWORD_VARIABLE = "STREAMCI_PASSWORD"
_SILENT = logging.Logger("librdkafka", logging.CRITICAL + 1)
_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):\d{1,5}")
_URL = re.compile(r"https?://[^/@\s]+(/[!-~]*)?")
_EXTENSION = re.compile(r"\s*([A-Za-z]+)=([!-~]+)\s*")  # RFC 7628


class Topics(NamedTuple):
    observations: str
    intervals: str
    dead_letters: str
    changelog: str
    keys: str


class StageTopics(NamedTuple):
    """Only a config with an experiment has these."""

    units: str
    units_changelog: str


@dataclass(frozen=True, kw_only=True)
class Connection:
    broker: str = "127.0.0.1:9092"
    """Kafka's HOST:PORT, or several with commas between."""
    app_id: str = "streamci"
    """The application: its consumer group, and the start of its topics' names."""
    observations_topic: str | None = None
    """The input; APP.observations if not given."""
    intervals_topic: str | None = None
    """The output; APP.intervals if not given."""
    dead_letters_topic: str | None = None
    """Where refused messages go; APP.dead-letters if not given."""
    changelog_topic: str | None = None
    """Where the models are stored; APP.changelog if not given."""
    keys_topic: str | None = None
    """Where each key's partition is noted; APP.keys if not given."""
    units_topic: str | None = None
    """Where an experiment's events go by user; APP.units if not given."""
    units_changelog_topic: str | None = None
    """Where its users are stored; APP.units-changelog if not given."""
    partitions: int = 8
    """Partitions of a new input topic, and so the most workers that can share it."""
    replication_factor: int | None = None
    """Copies of each new topic; as many as the input has if not given, and up to 3 of a new one."""
    tls: bool = False
    """Encrypt the connection and check the broker's certificate."""
    ca_file: Path | None = None
    """The certificate authority to trust, in PEM; the system's if not given. Implies TLS."""
    cert_file: Path | None = None
    """Our own certificate in PEM, and its private key unless that is apart. Implies TLS."""
    key_file: Path | None = None
    """That certificate's private key, in PEM."""
    key_password_file: Path | None = None
    """A file with the password of an encrypted key."""
    sasl: (
        Literal["plain", "scram-sha-256", "scram-sha-512", "oauthbearer", "aws-msk-iam"] | None
    ) = None
    """How to log in. aws-msk-iam implies TLS."""
    username: str | None = None
    """The SASL user; for oauthbearer, the client ID."""
    password_file: Path | None = None
    """A file with the SASL password or client secret; else it is read from STREAMCI_PASSWORD."""
    oauth_token_url: str | None = None
    """For oauthbearer, the OIDC server's token endpoint."""
    oauth_scope: str | None = None
    """The scope to ask it for."""
    oauth_extensions: str | None = None
    """What the broker wants beside the token, as NAME=VALUE with commas between."""
    kafka: str | None = field(default=None, repr=False)
    """Other client settings, by librdkafka's names, as JSON. In the config, a [kafka] table."""

    def __post_init__(self) -> None:
        if not all(map(_ADDRESS.fullmatch, self.addresses)):
            # The value is not repeated: a URL might hold a password.
            raise StreamciError("--broker must be HOST:PORT, such as 127.0.0.1:9092.")
        names = *self.topics, *self.stage_topics
        for name in (self.app_id, *names):
            if not TOPIC.fullmatch(name):
                raise StreamciError(f"Kafka allows no name {name!r}: use a-z, 0-9, '.', '_', '-'.")
        if len(set(names)) < len(names):
            raise StreamciError("Each topic needs a name of its own.")
        if self.partitions < 1:
            raise StreamciError("--partitions must be at least 1.")
        if self.replication_factor is not None and not 0 < self.replication_factor < 1 << 15:
            raise StreamciError("--replication-factor must be from 1 to the number of brokers.")
        if (self.key_file or self.key_password_file) and not self.cert_file:
            raise StreamciError("--key-file and --key-password-file need --cert-file.")
        if self.sasl == "aws-msk-iam":
            if self.username or self.password_file:
                raise StreamciError("--sasl aws-msk-iam takes no --username or --password-file.")
        elif bool(self.sasl) != bool(self.username):
            raise StreamciError("--sasl and --username must be given together.")
        if self.sasl != "oauthbearer":
            if self.oauth_token_url or self.oauth_scope or self.oauth_extensions:
                raise StreamciError("The --oauth flags need --sasl oauthbearer.")
        elif not _URL.fullmatch(self.oauth_token_url or ""):
            raise StreamciError("--sasl oauthbearer needs --oauth-token-url https://HOST/PATH.")
        _ = self.client_settings, self.extensions  # for their errors

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.broker.split(",")]

    @cached_property
    def topics(self) -> Topics:
        return Topics(*map(self.topic_for, Topics._fields))

    @cached_property
    def stage_topics(self) -> StageTopics:
        return StageTopics(*map(self.topic_for, StageTopics._fields))

    def topic_for(self, role: str) -> str:
        return getattr(self, f"{role}_topic") or f"{self.app_id}.{role.replace('_', '-')}"

    @cached_property
    def client_settings(self) -> dict[str, str]:
        return client_settings.read(self.kafka)

    @cached_property
    def extensions(self) -> dict[str, str]:
        pairs = self.oauth_extensions.split(",") if self.oauth_extensions else []
        found = [match for match in map(_EXTENSION.fullmatch, pairs) if match]
        if len(found) < len(pairs):
            raise StreamciError("--oauth-extensions must be like logicalCluster=lkc-1,pool=two.")
        return {match[1]: match[2] for match in found}

    def for_librdkafka(self, own: dict[str, Any] | None = None) -> dict[str, Any]:
        """With one client's own settings, which yield to the user's. Credentials are read anew."""
        settings = {
            "bootstrap.servers": ",".join(self.addresses),
            "security.protocol": self._protocol,
            "allow.auto.create.topics": False,  # the broker's defaults would not suit
            "message.max.bytes": limits.KAFKA_MESSAGE_BYTES,
            "reconnect.backoff.max.ms": 1000,
            "socket.nagle.disable": True,
            "enable.metrics.push": False,
            "log_level": 0,
            "logger": _SILENT,  # we report what fails, in our own words
        }
        if tls := self._tls():
            settings |= tls.for_librdkafka()
        if source := self._tokens:
            source.current()  # for its clear errors
            settings["sasl.mechanism"] = "OAUTHBEARER"
            settings["oauth_cb"] = lambda _: (*source.current(), "streamci", self.extensions)
        elif self.sasl:
            settings["sasl.mechanism"] = self.sasl.upper()
            settings["sasl.username"], settings["sasl.password"] = self.username, self._password()
        return settings | (own or {}) | self.client_settings

    def for_aiokafka(self) -> dict[str, Any]:
        """The security of one new connection."""
        settings: dict[str, Any] = {"security_protocol": self._protocol}
        if tls := self._tls():
            settings["ssl_context"] = tls.context()
        if source := self._tokens:
            settings["sasl_mechanism"] = "OAUTHBEARER"
            settings["sasl_oauth_token_provider"] = source.for_aiokafka(self.extensions)
        elif self.sasl:
            settings["sasl_mechanism"] = self.sasl.upper()
            settings["sasl_plain_username"] = self.username
            settings["sasl_plain_password"] = self._password()
        return settings

    @property
    def _protocol(self) -> str:
        encrypted = self.tls or self.ca_file or self.cert_file or self.sasl == "aws-msk-iam"
        transport = "SSL" if encrypted else "PLAINTEXT"
        return f"SASL_{transport}" if self.sasl else transport

    def _tls(self) -> Tls | None:
        if not self._protocol.endswith("SSL"):
            return None
        password = read_secret(self.key_password_file) if self.key_password_file else None
        checks_host = self.client_settings.get(client_settings.HOST_CHECK, "").lower() != "none"
        return Tls(self.ca_file, self.cert_file, self.key_file, password, checks_host)

    @cached_property
    def _tokens(self) -> tokens.Tokens | None:
        url, client, scope = self.oauth_token_url, self.username, self.oauth_scope
        if url and client:
            return tokens.Tokens(
                lambda: tokens.from_oidc(url, client, self._password(), scope, self.ca_file)
            )
        if self.sasl == "aws-msk-iam":
            return tokens.Tokens(lambda: tokens.from_aws(self.broker))
        return None

    def _password(self) -> str:
        file = self.password_file
        if password := read_secret(file) if file else os.environ.get(PASSWORD_VARIABLE):
            return password
        raise StreamciError(f"--sasl needs --password-file or {PASSWORD_VARIABLE}.")


def read_secret(file: Path) -> str:
    try:
        return file.read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError):
        raise StreamciError(f"Cannot read {file} as text.") from None
