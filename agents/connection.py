"""How to reach Kafka, and the names of an application's topics."""

import logging
import os
import re
import ssl
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from agents import limits
from agents.errors import StreamciError

PASSWORD_VARIABLE = "STREAMCI_PASSWORD"
_SILENT = logging.Logger("librdkafka", logging.CRITICAL + 1)
_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):\d{1,5}")
_TOPIC = re.compile(r"[\w.-]{1,249}", re.ASCII)


class Topics(NamedTuple):
    observations: str
    intervals: str
    dead_letters: str
    changelog: str
    keys: str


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
    partitions: int = 8
    """Partitions of a new input topic, and so the most workers that can share it."""
    tls: bool = False
    """Encrypt the connection and check the broker's certificate."""
    ca_file: Path | None = None
    """The certificate authority to trust, in PEM; the system's if not given. Implies TLS."""
    cert_file: Path | None = None
    """Our own certificate and its private key, in one PEM file. Implies TLS."""
    sasl: Literal["plain", "scram-sha-256", "scram-sha-512"] | None = None
    """How to log in."""
    username: str | None = None
    """The SASL user."""
    password_file: Path | None = None
    """A file with the SASL password; else it is read from STREAMCI_PASSWORD."""

    def __post_init__(self) -> None:
        if not all(map(_ADDRESS.fullmatch, self.addresses)):
            # The value is not repeated: a URL might hold a password.
            raise StreamciError("--broker must be HOST:PORT, such as 127.0.0.1:9092.")
        for name in (self.app_id, *self.topics):
            if not _TOPIC.fullmatch(name) or name in (".", ".."):
                raise StreamciError(f"Kafka allows no name {name!r}: use a-z, 0-9, '.', '_', '-'.")
        if len(set(self.topics)) < len(self.topics):
            raise StreamciError("Each topic needs a name of its own.")
        if self.partitions < 1:
            raise StreamciError("--partitions must be at least 1.")
        if bool(self.sasl) != bool(self.username):
            raise StreamciError("--sasl and --username must be given together.")

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.broker.split(",")]

    @cached_property
    def topics(self) -> Topics:
        return Topics(
            *(
                getattr(self, f"{role}_topic") or f"{self.app_id}.{role.replace('_', '-')}"
                for role in Topics._fields
            )
        )

    def for_librdkafka(self) -> dict[str, Any]:
        self._tls_context()  # for its clear errors
        settings = {
            "bootstrap.servers": ",".join(self.addresses),
            "security.protocol": self._protocol,
            "ssl.ca.location": str(self.ca_file or "probe"),
            "message.max.bytes": limits.KAFKA_MESSAGE_BYTES,
            "reconnect.backoff.max.ms": 1000,
            "socket.nagle.disable": True,
            "enable.metrics.push": False,
            "log_level": 0,
            "logger": _SILENT,  # we report what fails, in our own words
        }
        if self.cert_file:
            settings["ssl.certificate.location"] = settings["ssl.key.location"] = str(
                self.cert_file
            )
        if self.sasl:
            settings["sasl.mechanism"] = self.sasl.upper()
            settings["sasl.username"], settings["sasl.password"] = self.username, self._password()
        return settings

    def for_aiokafka(self) -> dict[str, Any]:
        settings: dict[str, Any] = {
            "bootstrap_servers": self.addresses,
            "security_protocol": self._protocol,
            "ssl_context": self._tls_context(),
        }
        if self.sasl:
            settings["sasl_mechanism"] = self.sasl.upper()
            settings["sasl_plain_username"] = self.username
            settings["sasl_plain_password"] = self._password()
        return settings

    @property
    def _protocol(self) -> str:
        transport = "SSL" if self.tls or self.ca_file or self.cert_file else "PLAINTEXT"
        return f"SASL_{transport}" if self.sasl else transport

    def _tls_context(self) -> ssl.SSLContext | None:
        if not self._protocol.endswith("SSL"):
            return None
        file = self.ca_file
        try:
            context = ssl.create_default_context(cafile=file)
            if file := self.cert_file:
                context.load_cert_chain(file, password="")
        except OSError as error:
            raise StreamciError(f"Cannot use {file} as a PEM file: {error.strerror}.") from None
        return context

    def _password(self) -> str:
        password = os.environ.get(PASSWORD_VARIABLE)
        if self.password_file:
            try:
                password = self.password_file.read_text("utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeError):
                raise StreamciError(f"Cannot read {self.password_file} as text.") from None
        if not password:
            raise StreamciError(f"--sasl needs --password-file or {PASSWORD_VARIABLE}.")
        return password
