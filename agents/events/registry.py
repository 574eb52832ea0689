"""How to reach a Confluent-compatible schema registry, and asking it for a schema."""

import os
import re
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from streamci.errors import StreamciError, Unreachable
from streamci.kafka.connection import read_secret

PASSWORD_VARIABLE = "STREAMCI_REGISTRY_PASSWORD"
_URL = re.compile(r"https?://[^/@\s]+(/[!-~]*)?")
_NO_SUCH = range(40401, 40404)  # subject, version or schema; a plain 404 is of a wrong URL
_MOST_REFERENCES = 1000


class Schema(NamedTuple):
    kind: str  # AVRO, PROTOBUF or JSON
    text: str
    references: dict[str, str]  # the text of each by its name, after those that it needs


@dataclass(frozen=True, kw_only=True)
class Registry:
    schema_registry: str | None = None
    """Its URL, or several with commas between. Only Avro and Protobuf need one."""
    registry_username: str | None = None
    """The user, for basic auth."""
    registry_password_file: Path | None = None
    """A file with the password; else it is read from STREAMCI_REGISTRY_PASSWORD."""
    registry_ca_file: Path | None = None
    """The certificate authority to trust, in PEM; the system's if not given."""
    registry_cert_file: Path | None = None
    """Our own certificate and its private key, in PEM."""

    def __post_init__(self) -> None:
        if self.schema_registry is None:
            return
        if not all(map(_URL.fullmatch, self.schema_registry.split(","))):
            # The value is not repeated: it might hold a password.
            raise StreamciError(
                "--schema-registry must be like https://HOST:8081. Give a login as "
                "--registry-username and --registry-password-file."
            )
        self._settings()  # for its errors

    def fetch(self, number: int) -> Schema | None:
        """Blocks. None if the registry says that it has no such schema."""
        from confluent_kafka.schema_registry import SchemaRegistryClient, SchemaRegistryError

        try:
            with SchemaRegistryClient(self._settings()) as client:
                schema, references = client.get_schema(number), dict[str, str]()
                _add_references(client, schema, references, set())
        except SchemaRegistryError as error:
            if error.error_code in _NO_SUCH:
                return None
            why = f"answers with the status {error.http_status_code}"
            if error.http_status_code in (401, 403):
                why = "refuses our login. Check --registry-username and the password"
        except Exception as error:  # from the socket, TLS, a file, or an answer of another shape
            why = f"gives no answer ({type(error).__name__}: {str(error)[:200]})"
        else:
            return Schema(schema.schema_type or "AVRO", schema.schema_str or "", references)
        raise Unreachable(f"The schema registry at {self.schema_registry} {why}.")

    def _settings(self) -> dict[str, Any]:
        """Files are read anew."""
        settings: dict[str, Any] = {"url": self.schema_registry, "timeout": 10, "max.retries": 0}
        try:
            context = ssl.create_default_context(cafile=self.registry_ca_file)
            if self.registry_cert_file:
                context.load_cert_chain(self.registry_cert_file, password="")
        except OSError:
            raise StreamciError(
                "Cannot read --registry-ca-file or --registry-cert-file. The second must hold a "
                "certificate and its private key, unencrypted, in PEM."
            ) from None
        if self.registry_username:
            file = self.registry_password_file
            if not (password := read_secret(file) if file else os.environ.get(PASSWORD_VARIABLE)):
                needs = f"--registry-password-file or {PASSWORD_VARIABLE}"
                raise StreamciError(f"--registry-username needs {needs}.")
            settings["basic.auth.user.info"] = f"{self.registry_username}:{password}"
        return settings | {"ssl.ca.location": context}


def _add_references(client: Any, schema: Any, found: dict[str, str], asked: set[str]) -> None:
    for each in schema.references or ():
        if each.name not in asked and len(asked) < _MOST_REFERENCES:
            asked.add(each.name)
            inner = client.get_version(each.subject, each.version, deleted=True).schema
            _add_references(client, inner, found, asked)
            found[each.name] = inner.schema_str
