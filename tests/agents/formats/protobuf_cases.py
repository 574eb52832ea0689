"""Random Protobuf schemas and events, and what Google's runtime makes of any bytes."""

import struct
from decimal import Decimal

import numpy as np
from google.protobuf import descriptor_pool, message_factory

from streamci.formats import logical
from streamci.formats.protoc import compile_files
from streamci.formats.registry import Schema
from tests.agents.formats import cases
from tests.agents.formats.cases import varint

KEYS = ["bool", "string", "int32", "int64", "uint32", "uint64", "sint32", "sint64"]
KEYS += ["fixed32", "fixed64", "sfixed32", "sfixed64"]
WRAPPERS = [f"{e}Value" for e in ("Double", "Float", "Int64", "UInt32", "Bool", "String", "Bytes")]
WELL_KNOWN = {
    **{f"google.protobuf.{each}": lambda own: own["value"] for each in WRAPPERS},
    "google.protobuf.Struct": lambda own: own["fields"],
    "google.protobuf.ListValue": lambda own: own["values"],
    "google.protobuf.Value": lambda own: None if "null_value" in own else [*own.values(), None][0],
    "google.protobuf.Duration": lambda own: own["seconds"] + own["nanos"] / 1e9,
    "google.protobuf.Timestamp": lambda own: logical.time_reader("timestamp-nanos")(
        own["seconds"] * 10**9 + own["nanos"]
    ),
    "google.type.Date": lambda own: f"{own['year']:04}-{own['month']:02}-{own['day']:02}",
    "confluent.type.Decimal": lambda own: Decimal(
        f"{int.from_bytes(own['value'], signed=True)}e{-own['scale']}"
    ),
}
IMPORTS = [f"google/protobuf/{each}" for each in ("wrappers", "struct", "timestamp", "duration")]
IMPORTS += ["google/type/date", "confluent/types/decimal"]
HEADS = {2: 'syntax = "proto2";', 3: 'syntax = "proto3";', 2023: 'edition = "2023";'}
FEATURES = "field_presence = IMPLICIT", "utf8_validation = NONE", "message_encoding = DELIMITED"


class ProtobufCase:
    frame = cases.FRAME + b"\0"
    stricter = ("key is not UTF-8",)  # In proto2, the runtime finds that only if the map is kept.

    def __init__(self, rng):
        self.rng, self.syntax, self.groups = rng, rng.choice((2, 3, 3, 2023)), 0
        text = HEADS[self.syntax] + "".join(f'import "{each}.proto";' for each in IMPORTS)
        if self.syntax == 2023:
            text += "".join(f"option features.{e};" for e in rng.sample(FEATURES, rng.randrange(4)))
        text += "enum E { option allow_alias = true; c = 0; u = 1; again = 1; d = 5000; r = -2; }"
        text += "".join(f"message M{n} {{ {self._fields()} }}" for n in range(3))
        self.schema, pool = Schema("PROTOBUF", text, {}), descriptor_pool.DescriptorPool()
        for file in compile_files(self.schema)[0]:
            pool.Add(file)
        self.root = pool.FindMessageTypeByName("M0")

    def event(self):
        return self._encoded(self.root, 0)

    def as_json(self, body):
        return cases.as_json(_plain(message_factory.GetMessageClass(self.root).FromString(body)))

    def _fields(self):
        rng, fields, rivals = self.rng, [], []
        names = [each for each in cases.names(rng) if each != "__op"]  # protoc confuses it with op.
        numbers = rng.sample([*range(1, 20), 3000, 2**29 - 1], len(names))
        for name, number in zip(names, numbers, strict=True):
            options = KEYS, ["string", "bytes", "E"], ["float", "double"], ["M0", "M1", "M2"]
            kind = rng.choice(rng.choice([*options, options[3], [*WELL_KNOWN]]))
            single = rng.choice({2: ["optional"], 3: ["optional", ""], 2023: [""]}[self.syntax])
            match rng.randrange(8):
                case 0:
                    fields.append(f"repeated {kind} {name} = {number};")
                case 1:
                    fields.append(f"map<{rng.choice(KEYS)}, {kind}> {name} = {number};")
                case 2 | 3:
                    rivals.append(f"{kind} {name} = {number};")
                case 4 if self.syntax == 2:
                    label, self.groups = rng.choice(("optional", "repeated")), self.groups + 1
                    inner = f"optional {kind} a = 1;"
                    fields.append(f"{label} group G{self.groups} = {number} {{ {inner} }}")
                case _:
                    fields.append(f"{single} {kind} {name} = {number};")
        return " ".join(fields) + f"oneof rivals {{ {' '.join(rivals)} }}" * bool(rivals)

    def _encoded(self, message, depth):
        """The runtime's writer is not used, as it neither repeats nor shuffles fields."""
        rng = self.rng
        fields = [e for e in message.fields for _ in range(rng.choice((0, 1, 1, 2)) * (depth < 4))]
        parts = [self._field(each, depth) for each in fields]
        if rng.random() < 0.1:
            parts.append(
                rng.choice((b"\xf8\1\5", b"\xfa\1\1\xff", b"\xfb\1\x08\1\xfc\1", b"\x0d1234"))
            )
        return b"".join(rng.sample(parts, len(parts)))

    def _field(self, field, depth):
        def tagged(wire, data):
            return varint(field.number << 3 | wire) + varint(len(data)) * (wire == 2) + data

        rng = self.rng
        if field.type == field.TYPE_GROUP:
            return tagged(3, self._encoded(field.message_type, depth + 1)) + tagged(4, b"")
        if field.message_type:
            return tagged(2, self._encoded(field.message_type, depth + 1))
        if field.type in (field.TYPE_STRING, field.TYPE_BYTES):
            return tagged(2, rng.choice(cases.TEXTS).encode())
        wire, data = self._number(field)
        if field.is_repeated and rng.random() < 0.5:
            return tagged(2, b"".join(self._number(field)[1] for _ in range(rng.randrange(4))))
        return tagged(wire, data)

    def _number(self, field):
        number = cases.integer(self.rng, 64) % 2**64
        if field.enum_type or field.name == "scale":
            number = self.rng.choice((0, 1, 2, 5000, 2**64 - 2))
        match field.type:
            case field.TYPE_DOUBLE:
                return 1, struct.pack("<d", cases.real(self.rng))
            case field.TYPE_FLOAT:
                return 5, struct.pack("<f", cases.real(self.rng))
            case field.TYPE_FIXED64 | field.TYPE_SFIXED64:
                return 1, number.to_bytes(8, "little")
            case field.TYPE_FIXED32 | field.TYPE_SFIXED32:
                return 5, number.to_bytes(8, "little")[:4]
        return 0, varint(number)


def _plain(message):
    found = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            found[field.name] = {key: _one(inner, value[key]) for key in value}
        elif field.is_repeated:
            found[field.name] = [_one(field, each) for each in value]
        elif not field.has_presence or message.HasField(field.name):
            found[field.name] = _one(field, value)
    return WELL_KNOWN.get(message.DESCRIPTOR.full_name, dict)(found)


def _one(field, value):
    if field.message_type:
        return _plain(value)
    if field.enum_type:
        return next((e.name for e in field.enum_type.values if e.number == value), str(value))
    return np.float32(value) if field.type == field.TYPE_FLOAT else value
