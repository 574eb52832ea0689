"""Random Avro schemas and events, and what fastavro makes of any bytes."""

import io
import json
import struct

import fastavro
import numpy as np
from fastavro.read import LOGICAL_READERS

from streamci.formats import logical
from streamci.formats.registry import Schema
from tests.agents.formats import cases

PRIMITIVES = "null", "boolean", "int", "long", "float", "double", "bytes", "string"
# fastavro's own readers fail a whole event for one unusual time or decimal, so it is given these.
READERS = {
    "record-VariableScaleDecimal": lambda v, *_: logical.decimal(v["value"], v["scale"]),
    "bytes-decimal": lambda data, own, _: logical.decimal(data, own["scale"]),
    "fixed-decimal": lambda data, own, _: logical.decimal(data, own["scale"]),
    "float-float": lambda number, *_: np.float32(number),
}
for kind in logical.TIME_UNITS:
    READERS[f"long-{kind}"] = lambda count, *_, kind=kind: logical.time_reader(kind)(count)
LOGICAL_READERS.update({name.replace("-", "-test:", 1): each for name, each in READERS.items()})


class AvroCase:
    frame = cases.FRAME
    # fastavro counts a negative index from the end, and has no limits.
    stricter = "outside its union or enum", "over 10 bytes", "too many values"

    def __init__(self, rng):
        self.rng, self.named = rng, {}
        self.root = self._record(3) if rng.random() < 0.9 else self._type(3)
        self.schema = Schema("AVRO", json.dumps(self.root), {})
        self.parsed = fastavro.parse_schema(json.loads(self.schema.text, object_hook=_for_readers))

    def event(self):
        return self._encoded(self.root, 0)

    def as_json(self, body):
        stream = io.BytesIO(body)
        found = fastavro.schemaless_reader(stream, self.parsed, handle_unicode_errors="replace")
        if stream.read():
            raise ValueError
        return cases.as_json(found)

    def _define(self, kind, **more):
        name = f"shop.T{len(self.named)}"
        self.named[name] = {"type": kind, "name": name} | more
        return self.named[name]

    def _record(self, depth):
        record = self._define("record")
        record["fields"] = [
            {"name": e, "type": self._type(depth - 1)} for e in cases.names(self.rng)
        ]
        return record

    def _type(self, depth, may_be_union=True):
        rng = self.rng
        match rng.randrange(14 if depth > 0 else 7):
            case 0:
                return self._define("enum", symbols=rng.sample("cdrux", rng.randint(1, 5)))
            case 1:
                return self._logical()
            case 7 | 8 | 9:
                return self._record(depth)
            case 10:
                return {"type": "array", "items": self._type(depth - 1)}
            case 11:
                return {"type": "map", "values": self._type(depth - 1)}
            case 2 | 12 if may_be_union:
                return ["null", *(self._type(depth - 1, False) for _ in range(rng.randint(1, 2)))]
            case 13 if may_be_union and self.named:  # It may be a record that is not yet whole.
                return ["null", rng.choice([*self.named]).removeprefix(rng.choice(("", "shop.")))]
        return rng.choice(PRIMITIVES)

    def _logical(self):
        rng = self.rng
        decimal = {"logicalType": "decimal", "scale": rng.choice((0, 2, 2, 9, 18, 19, -2))}
        match rng.randrange(6):
            case 0:
                return {"type": "bytes"} | decimal
            case 1:
                return self._define("fixed", size=rng.choice((0, 3, 16)), **decimal)
            case 2:
                return self._define("fixed", size=rng.randrange(5), logicalType="duration")
            case 3:
                fields = [{"name": "scale", "type": "int"}, {"name": "value", "type": "bytes"}]
                name = {"connect.name": "io.debezium.data.VariableScaleDecimal"}
                return self._define("record", fields=fields, **name)
        return {"type": "long", "logicalType": rng.choice([*logical.TIME_UNITS])}

    def _encoded(self, schema, depth):
        """fastavro's writer is not used, as it writes no negative or repeated block."""
        rng = self.rng
        if isinstance(schema, list):
            index = rng.randrange(len(schema)) if depth < 6 else 0
            return _long(index) + self._encoded(schema[index], depth)
        if isinstance(schema, str):
            schema = self.named.get(f"shop.{schema.removeprefix('shop.')}", {"type": schema})
        match schema["type"]:
            case "record":
                return b"".join(self._encoded(e["type"], depth + 1) for e in schema["fields"])
            case "array" | "map":
                return b"".join(self._block(schema, depth) for _ in range(rng.randrange(3))) + b"\0"
            case "enum":
                return _long(rng.randrange(len(schema["symbols"])))
            case "fixed":
                return rng.randbytes(schema["size"] // 3).rjust(schema["size"], rng.choice(_SIGNS))
            case "int" | "long":
                return _long(
                    cases.integer(rng, 64) if schema["type"] == "long" else rng.randint(-3, 20)
                )
            case "float" | "double":
                return struct.pack(f"<{schema['type'][0]}", cases.real(rng))
            case "bytes":
                return _sized(rng.randbytes(rng.randrange(10)))
            case "string":
                return _sized(rng.choice(cases.TEXTS).encode())
        return b"" if schema["type"] == "null" else bytes([rng.randrange(2)])

    def _block(self, schema, depth):
        count, data = self.rng.randint(1, 2), b""
        for _ in range(count):
            data += _sized(self.rng.choice(cases.NAMES).encode()) if "values" in schema else b""
            data += self._encoded(schema.get("items") or schema["values"], depth + 1)
        return self.rng.choice((_long(count) + data, _long(-count) + _sized(data)))


_SIGNS = b"\0", b"\xff"


def _long(number):
    return cases.varint(number << 1 ^ number >> 63)


def _sized(data):
    return _long(len(data)) + data


def _for_readers(part):
    def short(kind):
        if isinstance(kind, list):
            return list(map(short, kind))
        return {"type": "float", "logicalType": "test:float"} if kind == "float" else kind

    if name := part.get("logicalType") or logical.connect_type(part.get("connect.name")):
        part["logicalType"] = f"test:{name}"
    return part | {key: short(part[key]) for key in ("type", "items", "values") if key in part}
