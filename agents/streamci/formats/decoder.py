"""Learns the schemas that records name, and tells how a value that is not plain JSON is read."""

import asyncio
import json
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, Protocol

from streamci import limits
from streamci.block.messages import Refusal, mend, too_large
from streamci.formats import connect
from streamci.formats.avro import Avro
from streamci.formats.binary.plan import Plan
from streamci.formats.binary.types import Type, Wanted, pruned
from streamci.formats.events import Events
from streamci.formats.framing import Framed, SchemaId, unframe
from streamci.formats.registry import Registry, Schema

_NAMES = {"AVRO": "Avro", "PROTOBUF": "Protobuf", "JSON": "JSON Schema"}
_RETRIES = 3  # A new schema may take this many seconds to reach the registry's other nodes.
_FORGET_SECONDS = 60  # After this long, the registry is asked again for a schema that it lacked.
_MOST_PLANS = 1024  # There is one for each type of event and each set of paths.


class Binary(Hashable, Protocol):
    """An Avro or a Protobuf schema."""

    types: list[Type]

    def locate(self, framed: Framed) -> tuple[int, int]: ...


Reader = Binary | Callable[[bytes], bytes] | None  # The last two are for JSON Schema.


class Frame(NamedTuple):
    """How to read any value that has the same headers, and the same bytes before `start`."""

    format: str
    schema: SchemaId
    start: int
    plan: Plan | None = None  # JSON needs none.

    def as_json(self, body: bytes, error: Exception | None) -> bytes:
        """The last resort for a body that could not be read. Avro has a JSON encoding too."""
        if error and not (self.format == "Avro" and _is_json(body)):
            raise self.refusal(error)
        return mend(body)

    def refusal(self, error: Exception) -> Refusal:
        why = str(error) if type(error) is ValueError else repr(error)
        problem = f"the value is not {self.format} by schema {self.schema.name}: {why:.200}"
        return Refusal("bad_encoding", problem)


class SchemaNeeded(Exception):
    def __init__(self, schema: SchemaId):
        self.schema = schema


class NoRegistry(Refusal):
    def __init__(self) -> None:
        problem = "the value is Avro or Protobuf for a schema registry; give --schema-registry"
        super().__init__("bad_encoding", problem)


class Decoder:
    """Each topic has its own, since a schema's ID means something only in its subject's context."""

    connect_reader = staticmethod(lru_cache(maxsize=256)(connect.reader))

    def __init__(
        self, registry: Registry | None = None, topic: str = "", limit: int = limits.MESSAGE_BYTES
    ):
        self.registry, self._topic, self._limit = registry or Registry(), topic, limit
        self.seen: set[str] = set()  # These are the names of the framed formats.
        self._readers: dict[SchemaId, tuple[str, Reader]] = {}
        self._plan = lru_cache(_MOST_PLANS)(_plan)
        self._lacking: dict[SchemaId, str] = {}
        self._lacking_since = -float(_FORGET_SECONDS)

    def open(self, value: bytes, headers: list[bytes | None], wanted: Wanted) -> Frame | bytes:
        """How to read a value that is not JSON as it stands, or else the JSON that it comes to."""
        if len(value) > self._limit:
            raise too_large(value)
        if not (framed := unframe(value, *headers)):
            return _as_one_document(mend(value))
        if framed.schema in self._readers:
            name, reader = self._readers[framed.schema]
            frame = Frame(name, framed.schema, len(value) - len(framed.body))
            try:
                if callable(reader):
                    return reader(framed.body)
                if reader:
                    root, start = reader.locate(framed)
                    plan = self._plan(reader, root, wanted)
                    frame = frame._replace(start=frame.start + start, plan=plan)
                if frame.start < 0:
                    raise ValueError("the header __value_schema_id has bytes left over")
                return frame
            except Exception as error:  # Converting Connect's JSON can fail in many ways.
                raise frame.refusal(error) from None
        if not self.registry.schema_registry:
            if not _is_json(framed.body):
                raise NoRegistry
            self.seen.add(_NAMES["JSON"])
            return mend(framed.body)
        if framed.schema in self._lacking and not self._has_forgotten():
            raise Refusal("bad_encoding", self._lacking[framed.schema])
        raise SchemaNeeded(framed.schema)

    async def read(self, events: Events) -> None:
        """Read all the events, and wait for each schema that they need."""
        while True:
            try:
                events.read(self)
                return
            except SchemaNeeded as needed:
                await self.learn(needed.schema)

    async def learn(self, wanted: SchemaId) -> None:
        """Fetch and compile a schema, or note why not. Raise Unreachable if no registry answers."""
        schema = await asyncio.to_thread(self.registry.fetch, wanted, self._topic)
        if self._has_forgotten():  # Otherwise a run of garbage would cost this wait for each event.
            for _ in range(_RETRIES):
                if not schema:
                    await asyncio.sleep(1)
                    schema = await asyncio.to_thread(self.registry.fetch, wanted, self._topic)
        if not schema:
            return self._lack(wanted, f"the registry has no schema {wanted.name}")
        try:
            name, reader = _NAMES[schema.kind], await asyncio.to_thread(_reader_of, schema)
        except Exception as error:
            return self._lack(wanted, f"schema {wanted.name} cannot be used: {error!r:.200}")
        self._readers[wanted] = name, reader
        return self.seen.add(name)

    def _has_forgotten(self) -> bool:
        return time.monotonic() > self._lacking_since + _FORGET_SECONDS

    def _lack(self, schema: SchemaId, why: str) -> None:
        if self._has_forgotten():
            self._lacking, self._lacking_since = {}, time.monotonic()
        self._lacking[schema] = why


def _reader_of(schema: Schema) -> Reader:
    if schema.kind == "PROTOBUF":
        from streamci.formats.protobuf import Protobuf  # It is slow to import.

        return Protobuf(schema)
    return connect.json_schema_reader(schema) if schema.kind == "JSON" else Avro(schema)


def _plan(reader: Binary, root: int, wanted: Wanted) -> Plan:
    return Plan(pruned(reader.types, root, wanted))


def _is_json(body: bytes) -> bool:
    return body.startswith(b'{"') and body.endswith(b"}")


def _as_one_document(value: bytes) -> bytes:
    """Objects that follow one another in a value, as JSON Lines do, become a list."""
    with suppress(ValueError, RecursionError):
        text, parser, parts, start = value.decode().strip(), json.JSONDecoder(), [], 0
        while text.startswith("{", start):
            end = parser.raw_decode(text, start)[1]
            parts.append(text[start:end])
            start = end + len(gap := text[end : end + 100]) - len(gap.lstrip())
        if start == len(text) and len(parts) > 1:
            return f"[{','.join(parts)}]".encode()
    return value
