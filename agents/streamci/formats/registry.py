"""How to reach a Confluent-compatible schema registry, and asking it for a schema.

Confluent's own client is not used, as it takes no TLS context.
"""

import os
import re
import ssl
from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

import orjson

from streamci.errors import StreamciError, Unreachable
from streamci.formats.framing import SchemaId
from streamci.kafka.connection import read_secret
from streamci.kafka.tls import Tls

PASSWORD_VARIABLE = "STREAMCI_REGISTRY_PASSWORD"
_URL = re.compile(r"https?://[^/@\s]+(/[!-~]*)?")
_NO_SUCH = range(40401, 40404)  # No such subject, version or schema; a plain 404 is a wrong URL.
_ACCEPT = "application/vnd.schemaregistry.v1+json, application/json, */*;q=0.1"
_NOT_IN_APICURIO = "ArtifactNotFoundException", "ContentNotFoundException"
_CONTEXT = re.compile(r":\.[^:]*:")
_MOST_REFERENCES, _MOST_BYTES, _TIMEOUT = 1000, 16 << 20, 10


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
        self._credentials()  # This raises at once if a file or the password is missing.

    def fetch(self, wanted: SchemaId, topic: str) -> Schema | None:
        """The schema, or None if the registry says that it has no such one. This call blocks."""
        for url in (self.schema_registry or "").split(","):
            root, is_apicurio, _ = url.partition("/apis/")
            try:
                if is_apicurio and wanted.space in ("globalIds", "contentIds"):
                    return self._from_apicurio(f"{root}/apis/registry/v2", wanted)
                return self._from_confluent(url.rstrip("/"), wanted, topic)
            except HTTPError as error:
                if _says_no_such_schema(error):
                    return None
                why = f"answers with the status {error.code}"
                if error.code in (401, 403):
                    why = "refuses our login. Check --registry-username and the password"
            except Exception as error:  # of the socket, TLS, a file, or an answer of another shape
                why = f"gives no answer ({str(getattr(error, 'reason', repr(error)))[:200]})"
        raise Unreachable(f"The schema registry at {self.schema_registry} {why}.")

    def _from_confluent(self, url: str, wanted: SchemaId, topic: str) -> Schema:
        """The subject tells the registry in which context to look for the ID."""
        plain = f"{url}/schemas/{'guids' if wanted.space == 'guids' else 'ids'}/{wanted.name}"
        try:
            found = orjson.loads(self._ask(f"{plain}?subject={quote(topic, safe='')}-value"))
        except HTTPError as error:  # The subject may be named for the record, and not the topic.
            if error.code not in (403, 404):
                raise
            found = orjson.loads(self._ask(plain))
        context = _CONTEXT.match(found.get("subject") or "")

        def follow(link: Any) -> tuple[str, Any]:
            subject = link["subject"]
            if context and not _CONTEXT.match(subject):
                subject = context[0] + subject
            path = f"subjects/{quote(subject, safe='')}/versions/{int(link['version'])}"
            inner = orjson.loads(self._ask(f"{url}/{path}?deleted=true"))
            return inner["schema"], inner.get("references")

        references = _gather(found.get("references"), follow, set())
        return Schema(found.get("schemaType") or "AVRO", found["schema"], references)

    def _from_apicurio(self, url: str, wanted: SchemaId) -> Schema:
        """Use Apicurio's own API, as its Confluent-compatible one numbers schemas differently."""

        def fetch(path: str) -> tuple[str, Any]:
            text = self._ask(f"{url}/{path}").decode()
            return text, orjson.loads(self._ask(f"{url}/{path}/references"))

        def follow(link: Any) -> tuple[str, Any]:
            steps = link.get("groupId") or "default", link["artifactId"], link["version"]
            group, artifact, version = (quote(str(each), safe="") for each in steps)
            return fetch(f"groups/{group}/artifacts/{artifact}/versions/{version}")

        text, links = fetch(f"ids/{wanted.space}/{wanted.name}")
        return Schema(_kind_of(text), text, _gather(links, follow, set()))

    def _ask(self, url: str) -> bytes:
        context, login = self._credentials()
        request = Request(url, headers={"Accept": _ACCEPT})
        if login:
            request.add_unredirected_header("Authorization", f"Basic {login}")
        with urlopen(request, timeout=_TIMEOUT, context=context) as answer:
            return bytes(answer.read(_MOST_BYTES))

    def _credentials(self) -> tuple[ssl.SSLContext, str | None]:
        """The TLS context and the basic login, from files that are read anew on each call."""
        try:
            context = Tls(
                self.registry_ca_file, self.registry_cert_file, None, None, True
            ).context()
        except StreamciError:
            raise StreamciError(
                "Cannot read --registry-ca-file or --registry-cert-file. The second must hold a "
                "certificate and its private key, unencrypted, in PEM."
            ) from None
        if not self.registry_username:
            return context, None
        file = self.registry_password_file
        if not (password := read_secret(file) if file else os.environ.get(PASSWORD_VARIABLE)):
            needs = f"--registry-password-file or {PASSWORD_VARIABLE}"
            raise StreamciError(f"--registry-username needs {needs}.")
        return context, b64encode(f"{self.registry_username}:{password}".encode()).decode()


def _says_no_such_schema(error: HTTPError) -> bool:
    with suppress(OSError, HTTPException, ValueError, LookupError, TypeError):
        answer = orjson.loads(error.read(_MOST_BYTES))
        return answer["error_code"] in _NO_SUCH or answer["name"] in _NOT_IN_APICURIO
    return False


def _gather(
    links: Any, follow: Callable[[Any], tuple[str, Any]], asked: set[str]
) -> dict[str, str]:
    """The text of each schema that is referred to, after those that it refers to."""
    found: dict[str, str] = {}
    for link in links or ():
        if link["name"] not in asked and len(asked) < _MOST_REFERENCES:
            asked.add(link["name"])
            text, inner = follow(link)
            found |= _gather(inner, follow, asked) | {link["name"]: text}
    return found


def _kind_of(text: str) -> str:
    try:
        schema = orjson.loads(text)
    except orjson.JSONDecodeError:
        return "PROTOBUF"
    return "JSON" if isinstance(schema, dict) and schema.get("type") != "record" else "AVRO"
