"""The JSON that Kafka Connect writes, whose schema tells what is in base64 or is a count of time.

That schema is either beside each payload, or is a JSON Schema in a registry.
"""

from base64 import b64decode
from collections.abc import Callable
from functools import reduce
from operator import getitem
from typing import Any

import orjson

from streamci.block.messages import Refusal, mend
from streamci.formats import logical
from streamci.formats.registry import Schema

Convert = Callable[[Any], object]
_FAULTS = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError
_DEEPEST = 16  # A JSON Schema may refer to itself.


def reader(schema: bytes) -> Callable[[bytes], bytes] | None:
    """A function that converts the payloads of this schema, or None if they need no converting."""

    def read(payload: bytes) -> bytes:
        try:
            return logical.to_json(_apply(convert, orjson.loads(payload)))
        except _FAULTS as error:
            problem = f"Connect's payload does not fit its schema: {error!r:.200}"
            raise Refusal("bad_encoding", problem) from None

    try:
        convert = _converter(orjson.loads(schema))
    except _FAULTS as error:
        raise Refusal("bad_encoding", f"Connect's schema is unreadable: {error!r:.200}") from None
    return read if convert else None


def json_schema_reader(schema: Schema) -> Callable[[bytes], bytes] | None:
    """A function that converts the events of this schema, or None if they need no converting."""
    convert = None
    if any('"connect.' in text for text in (schema.text, *schema.references.values())):
        files = {name: orjson.loads(text) for name, text in schema.references.items()}
        whole = orjson.loads(schema.text)
        convert = _converter(_as_connects(whole, files | {"": whole}, ()))
    if convert is None:
        return None
    return lambda body: logical.to_json(_apply(convert, orjson.loads(mend(body))))


def _as_connects(schema: Any, files: dict[str, Any], seen: tuple[str, ...]) -> dict[str, Any]:
    """What `_converter` needs of a JSON Schema, in the form of Connect's own."""
    if not isinstance(schema, dict) or len(seen) > _DEEPEST:
        return {"type": None}
    if link := schema.get("$ref"):
        file, _, pointer = link.partition("#")
        if link in seen or file not in files:
            return {"type": None}
        found = reduce(getitem, filter(None, pointer.split("/")), files[file])
        return _as_connects(found, files | {"": files[file]}, (*seen, link))
    options = [each for each in schema.get("oneOf", ()) if each.get("type") != "null"]
    if len(options) == 1:
        return _as_connects(options[0], files, seen)
    return {
        "type": "map" if schema.get("connect.type") == "map" else schema.get("type"),
        "name": schema.get("title"),
        "parameters": schema.get("connect.parameters"),
        "keeps_count": True,
        "items": _as_connects(schema.get("items"), files, seen),
        "values": _as_connects(schema.get("additionalProperties"), files, seen),
        "fields": [
            _as_connects(inner, files, seen) | {"field": name}
            for name, inner in schema.get("properties", {}).items()
        ],
    }


def _converter(schema: dict[str, Any]) -> Convert | None:
    kind = logical.connect_type(schema.get("name"))
    if kind in logical.TIME_UNITS:
        return logical.time_reader(kind, keeps_count="keeps_count" in schema)
    if kind == "Decimal":  # With decimal.format=NUMERIC it is a number already.
        scale = int(schema["parameters"]["scale"])
        return lambda v: logical.decimal(b64decode(v), scale) if isinstance(v, str) else v
    if kind == "VariableScaleDecimal":
        return lambda pair: logical.decimal(b64decode(pair["value"]), int(pair["scale"]))
    if schema["type"] == "array" and (inner := _converter(schema["items"])):
        return lambda values: [_apply(inner, each) for each in values]
    if schema["type"] == "map" and (inner := _converter(schema["values"])):
        return lambda pairs: {name: _apply(inner, each) for name, each in dict(pairs).items()}
    fields = {each["field"]: _converter(each) for each in schema.get("fields", ())}
    if not any(fields.values()):
        return None
    return lambda row: {name: _apply(fields.get(name), value) for name, value in row.items()}


def _apply(convert: Convert | None, value: object) -> object:
    return value if convert is None or value is None else convert(value)
