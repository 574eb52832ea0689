"""Avro's schemas as tables of types. Each event is read by the schema that wrote it."""

import json
from typing import Any

from streamci.formats import logical
from streamci.formats.binary.plan import Conversion, Kind
from streamci.formats.binary.types import Member, Type
from streamci.formats.framing import Framed
from streamci.formats.registry import Schema

_PRIMITIVES = {
    "null": Type(Kind.NOTHING),
    "boolean": Type(Kind.BOOLEAN, size=1),
    "int": Type(Kind.LONG),
    "long": Type(Kind.LONG),
    "float": Type(Kind.FLOAT, size=4),
    "double": Type(Kind.DOUBLE, size=8),
    "bytes": Type(Kind.BYTES),
    "string": Type(Kind.STRING),
}


class Avro:
    def __init__(self, schema: Schema):
        self.types = list(_PRIMITIVES.values())
        self._places = {name: place for place, name in enumerate(_PRIMITIVES)}
        for text in (*schema.references.values(), schema.text):
            self._root = self._place_of(json.loads(text), "")

    def locate(self, framed: Framed) -> tuple[int, int]:
        """The event's type, and where in the body it starts."""
        return self._root, 0

    def _place_of(self, schema: Any, space: str) -> int:
        if isinstance(schema, str):
            for name in (schema if schema in _PRIMITIVES else f"{space}.{schema}"), schema:
                if name in self._places:
                    return self._places[name]
            raise ValueError(f"the type {schema} is not defined")
        place = len(self.types)
        self.types.append(Type(Kind.NOTHING))  # A record may refer to itself before it is whole.
        if isinstance(schema, list):
            branches = tuple(Member(self._place_of(each, space)) for each in schema)
            self.types[place] = Type(Kind.UNION, branches)
            return place
        if schema["type"] in ("record", "error", "enum", "fixed"):
            own, _, name = schema["name"].rpartition(".")
            space = own or schema.get("namespace", space) or ""
            if (name := f"{space}.{name}".lstrip(".")) in _PRIMITIVES:
                raise ValueError(f"a type cannot be named {name}")
            self._places[name] = place
        elif schema["type"] not in ("array", "map", *_PRIMITIVES):
            return self._place_of(schema["type"], space)
        self.types[place] = _with_meaning(self._type_of(schema, space), schema)
        return place

    def _type_of(self, schema: dict[str, Any], space: str) -> Type:
        match schema["type"]:
            case "record" | "error":
                fields = schema.get("fields", ())
                members = (
                    Member(self._place_of(e["type"], space), _name(e["name"])) for e in fields
                )
                return Type(Kind.RECORD, tuple(members))
            case "enum":
                return Type(Kind.ENUM, tuple(Member(name=_name(e)) for e in schema["symbols"]))
            case "fixed":
                if not 0 <= (size := int(schema["size"])) < 2**31:
                    raise ValueError(f"a fixed cannot have the size {size}")
                return Type(Kind.FIXED, size=size)
            case "array":
                return Type(Kind.ARRAY, (Member(self._place_of(schema["items"], space)),))
            case "map":
                parts = "string", schema["values"]
                return Type(Kind.MAP, tuple(Member(self._place_of(e, space)) for e in parts))
        return _PRIMITIVES[schema["type"]]


def _name(name: str) -> str:
    """Raise an error now if the name is not valid text, and not later when a plan encodes it."""
    return name.encode().decode()


def _with_meaning(own: Type, schema: dict[str, Any]) -> Type:
    """Add the conversion for a logical type. An unknown one is read as its underlying type."""
    name = str(schema.get("logicalType") or logical.connect_type(schema.get("connect.name")))
    if own.kind == Kind.LONG and name in logical.TIMES_OF_DAY:
        return own._replace(conversion=Conversion.BY_FUNCTION, function=logical.time_reader(name))
    if own.kind == Kind.LONG and name in logical.TIME_UNITS:
        return own._replace(conversion=Conversion.TIME, scale=logical.TIME_UNITS[name])
    if own.kind == Kind.RECORD and name == "VariableScaleDecimal":
        return own._replace(conversion=Conversion.DECIMAL, function=logical.decimal_of_pair)
    if own.kind in (Kind.BYTES, Kind.FIXED) and name == "decimal":
        if abs(scale := int(schema.get("scale", 0))) >= 2**31:
            raise ValueError(f"a decimal cannot have the scale {scale}")
        return own._replace(
            conversion=Conversion.DECIMAL,
            scale=scale,
            function=lambda digits: logical.decimal(bytes.fromhex(digits), scale),
        )
    return own
