"""How a serializer says which schema wrote a record: before its value, or in a header."""

from typing import NamedTuple
from uuid import UUID

from streamci.block.messages import Refusal, is_framed


class SchemaId(NamedTuple):
    space: str  # This is ids or guids for Confluent, and globalIds or contentIds for Apicurio.
    name: int | str


class Framed(NamedTuple):
    schema: SchemaId
    body: bytes
    type_name: str | None = None  # Apicurio's header for the Protobuf message's class gives it.


def unframe(
    value: bytes,
    schema_id: bytes | None,
    global_id: bytes | None,
    content_id: bytes | None,
    message_type: bytes | None,
) -> Framed | None:
    """The record's schema and body, or None if it names none. The later arguments are headers."""
    if schema_id:  # Protobuf's message indexes follow the ID, here as before a value.
        if is_framed(schema_id):
            return Framed(SchemaId("ids", int.from_bytes(schema_id[1:5])), schema_id[5:] + value)
        if schema_id[0] == 1 and len(schema_id) >= 17:
            guid = str(UUID(bytes=schema_id[1:17]))
            return Framed(SchemaId("guids", guid), schema_id[17:] + value)
        raise Refusal("bad_encoding", "the header __value_schema_id holds no schema ID or GUID")
    for space, header in ("globalIds", global_id), ("contentIds", content_id):
        if header:
            if len(header) != 8:
                raise Refusal("bad_encoding", f"Apicurio's {space[:-1]} header must have 8 bytes")
            type_name = (message_type or b"").decode(errors="replace")
            return Framed(SchemaId(space, int.from_bytes(header)), value, type_name)
    if value.startswith(bytes(5)) and len(value) >= 9:  # No registry gives a schema the ID 0.
        return Framed(SchemaId("globalIds", int.from_bytes(value[1:9])), value[9:])
    if is_framed(value):
        return Framed(SchemaId("ids", int.from_bytes(value[1:5])), value[5:])
    if value[:2] in (b"\3\0", b"\3\5") and len(value) >= 18:
        problem = "the value is framed for the AWS Glue Schema Registry, which is not supported"
        raise Refusal("bad_encoding", problem)
    return None
