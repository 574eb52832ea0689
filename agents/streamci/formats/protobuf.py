"""Protobuf's schemas as tables of types. A field that is left at its default has that value."""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FeatureSet, FieldDescriptorProto

from streamci.formats import logical
from streamci.formats.binary.plan import Conversion, Kind
from streamci.formats.binary.types import Member, Type
from streamci.formats.framing import Framed
from streamci.formats.protoc import MAIN, compile_files
from streamci.formats.registry import Schema

_RENAMED = {"BOOL": "BOOLEAN", "SINT64": "LONG"}  # Every other type has the name of its kind.
_WRAPPERS = "Double Float Int64 UInt64 Int32 UInt32 Bool String Bytes List"
_WELL_KNOWN: dict[str, tuple[Conversion, Any]] = {
    **{f"google.protobuf.{e}Value": (Conversion.ONLY_MEMBER, None) for e in _WRAPPERS.split()},
    "google.protobuf.Struct": (Conversion.ONLY_MEMBER, None),
    "google.protobuf.Value": (Conversion.ONLY_MEMBER, None),
    "google.protobuf.Timestamp": (Conversion.TIMESTAMP, None),
    "google.protobuf.Duration": (Conversion.DURATION, None),
    "google.type.Date": (Conversion.BY_FUNCTION, "{year:04}-{month:02}-{day:02}".format_map),
    "google.type.Decimal": (Conversion.BY_FUNCTION, lambda own: Decimal(own["value"] or 0)),
    "confluent.type.Decimal": (Conversion.DECIMAL, logical.decimal_of_pair),
}


class Protobuf:
    def __init__(self, schema: Schema):
        pool = descriptor_pool.DescriptorPool()
        files, self._written_entries = compile_files(schema)
        for file in files:
            pool.Add(file)
        file = pool.FindFileByName(MAIN)
        while not file.message_types_by_name:  # It only passes on a file, by `import public`.
            file = file.public_dependencies[0]
        tops = next(each for each in files if each.name == file.name).message_type
        self._outer = [file.message_types_by_name[each.name] for each in tops]
        messages = list(_with_nested(self._outer))
        self._by_name = {each.name: each for each in reversed(messages)}

        self.types: list[Type] = []
        self._places: dict[tuple[str, Kind], int] = {}
        self._waiting: list[tuple[int, Any]] = []  # These messages do not have their fields yet.
        for message in messages:
            self._place_of(message, Kind.MESSAGE)
        while self._waiting:
            place, message = self._waiting.pop()
            fields = message.fields
            if _is_entry(message):
                fields = [message.fields_by_name[name] for name in ("key", "value")]
            members = tuple(map(self._member_of, fields))
            self.types[place] = self.types[place]._replace(members=members)

    def locate(self, framed: Framed) -> tuple[int, int]:
        """The event's type, and where in the body it starts."""
        name = _leading_name(framed.body)
        if name in self._by_name:
            message, start = self._by_name[name], framed.body[0] + 1
        elif framed.type_name is not None:
            name = re.split("[.$]", framed.type_name)[-1]
            if name not in self._by_name and len(self._outer) > 1:
                raise ValueError("no header says which of the schema's messages it is")
            message, start = self._by_name.get(name, self._outer[0]), 0
        else:
            indexes, start = _indexes(framed.body)
            message = self._message_at(indexes)
        return self._places[message.full_name, Kind.MESSAGE], start

    def _message_at(self, indexes: tuple[int, ...]) -> Any:
        """Java's indexes count only written messages, and other clients' count map entries too."""
        nested, entries = self._outer, self._written_entries
        for index in indexes:
            if index >= len(nested):
                raise ValueError("its message indexes lead to none of the schema's messages")
            written = [each for each in nested if not _is_entry(each) or each.full_name in entries]
            found = written[index] if index < len(written) else nested[index]
            nested = found.nested_types
        return found

    def _member_of(self, field: Any) -> Member:
        kind = _kind_of(field)
        place = self._place_of(field.message_type or field.enum_type, kind)
        if field.is_repeated:
            is_map = field.message_type and _is_entry(field.message_type)
            self.types.append(Type(Kind.MAP if is_map else Kind.ARRAY, (Member(place),)))
            place = len(self.types) - 1
        oneof = field.containing_oneof
        rivals = oneof.index + 1 if oneof and len(oneof.fields) > 1 else 0
        return Member(place, field.name, field.number, field.has_presence, rivals)

    def _place_of(self, named: Any, kind: Kind) -> int:
        """`named` describes a message or an enum, and is None for a scalar."""
        name = named.full_name if named else ""
        if (name, kind) not in self._places:
            self._places[name, kind], own = len(self.types), Type(kind)
            if kind in (Kind.ENUM, Kind.CLOSED_ENUM):
                own = Type(kind, tuple(Member(name=e.name, number=e.number) for e in named.values))
            elif kind in (Kind.MESSAGE, Kind.GROUP):
                conversion, function = _WELL_KNOWN.get(name, (Conversion.AS_IT_IS, None))
                own = Type(kind, conversion=conversion, function=function)
                self._waiting.append((len(self.types), named))
            self.types.append(own)
        return self._places[name, kind]


def _kind_of(field: Any) -> Kind:
    name = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_")
    if field.full_name == "google.protobuf.Value.null_value":
        return Kind.NOTHING
    if name == "ENUM" and field.enum_type.is_closed:
        return Kind.CLOSED_ENUM
    if name == "STRING" and field._GetFeatures().utf8_validation != FeatureSet.VERIFY:
        is_key = _is_entry(field.containing_type) and field.name == "key"
        return Kind.STRING if is_key else Kind.UNCHECKED_STRING
    return Kind[_RENAMED.get(name, name)]


def _with_nested(kinds: list[Any]) -> Iterator[Any]:
    yield from kinds
    for kind in kinds:
        yield from _with_nested(kind.nested_types)


def _is_entry(kind: Any) -> bool:
    return bool(kind.GetOptions().map_entry)


def _leading_name(data: bytes) -> str:
    """Apicurio's serializer starts with a message of one string, which names the type."""
    has_one = data[1:2] == b"\n" and len(data) > data[0] > 2 and data[2] == data[0] - 2
    return data[3 : data[0] + 1].decode(errors="replace") if has_one else ""


def _indexes(data: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the schema's messages it is, and where it starts. No index means the first."""
    numbers: list[int] = []
    at = zigzag = shift = 0
    while not numbers or len(numbers) <= min(numbers[0], 100):
        if at == len(data):
            raise ValueError("its message indexes are cut short")
        zigzag, shift = zigzag | (data[at] & 127) << min(shift, 63), shift + 7
        if data[at] < 128:
            numbers.append(zigzag >> 1)
            zigzag = shift = 0
        at += 1
    return tuple(numbers[1:]) or (0,), at
