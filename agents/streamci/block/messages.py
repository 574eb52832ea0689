"""What can be wrong with an observation, and the words for it."""

import math
import re
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

import orjson

from streamci import limits

Cause = Literal[
    "bad_key",
    "too_large",
    "bad_json",
    "bad_encoding",
    "bad_message",
    "missing_value",
    "bad_value",
    "unknown_feature",
    "too_many_columns",
    "too_many_keys",
    "damaged_state",
]

UNREAD = b"(unread)"  # It is the key and the value of each record in a batch that is too large.
_AS_A_TOPIC = "To read such events, leave them in a topic of their own, and give it as --topic"
_NUMBER = re.compile(r" *[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)? *", re.ASCII)
_DATE_AND_ZONE = re.compile(r"(\d{4}-\d\d-\d\d)(Z|[-+]\d\d:\d\d)")
_STRING_OR_NAN = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|-?Infinity')


class Refusal(Exception):
    """A message, or one row of it, that cannot be used."""

    def __init__(self, cause: Cause, detail: str, row: int | None = None, field: str | None = None):
        super().__init__(detail)
        self.cause, self.detail, self.row, self.field = cause, detail, row, field

    def detached(self) -> "Refusal":
        """Drop the traceback before it is stored, as its frames would hold the block in a cycle."""
        self.__context__ = None
        return self.with_traceback(None)


class Refused(NamedTuple):
    """A message, and the refusal of it or those of its rows."""

    offset: int
    value: bytes | None
    refusals: list[Refusal]


class RefusedRow(NamedTuple):
    """A row that a model has mapped from an event, and that its key has refused."""

    model: str  # This is the model's definition.
    partition: int
    offset: int
    element: int
    row: dict[str, Any]
    refusal: Refusal


def shown(value: object) -> str:
    """A user's value, short enough for an error message."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = repr(value[:100] if isinstance(value, str) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def read_key(key: bytes | None) -> str:
    if not key:
        raise Refusal("bad_key", "the message has no key; set it to the model key")
    if len(key) > limits.KEY_BYTES:
        raise long_key(len(key))
    try:
        return key.decode()
    except UnicodeDecodeError:
        raise Refusal("bad_key", "the key is not UTF-8") from None


def long_key(size: int) -> Refusal:
    return Refusal("bad_key", f"the key has {size:,} bytes; the limit is {limits.KEY_BYTES:,}")


def nulls_for_nan(text: bytes) -> bytes:
    """Python's json writes NaN and Infinity. As nulls they cost their own rows, not the batch."""
    return _STRING_OR_NAN.sub(lambda found: found[1] or b"null", text)


def mend(value: bytes) -> bytes:
    """Make JSON of what nearly is: drop a byte-order mark, and turn NaN and Infinity into null."""
    text = value.removeprefix(b"\xef\xbb\xbf")
    return nulls_for_nan(text) if b"NaN" in text or b"Infinity" in text else text


def is_framed(value: bytes) -> bool:
    """Whether it starts as a schema registry's frame does: a zero, and an id in four bytes."""
    return len(value) >= 5 and value[0] == 0


def too_large(value: bytes) -> Refusal:
    sizes = f"{len(value):,} bytes; the limit is {limits.MESSAGE_BYTES:,}"
    return Refusal("too_large", f"the message has {sizes}")


def not_an_object(text: bytes) -> Refusal:
    if text == UNREAD:
        problem = f"its batch decompresses to over {limits.BATCH_BYTES >> 20} MiB, and was not read"
        return Refusal("too_large", f"{problem}; lower the producer's batch.size")
    if is_framed(text):
        what = "Avro, Protobuf or JSON Schema, framed for a schema registry"
        return Refusal("bad_json", f"the value is {what}. {_AS_A_TOPIC}, with --schema-registry")
    if text.startswith((b"Obj\1", b"\xc3\1")):
        problem = "the value is Avro that is not framed for a schema registry"
        return Refusal(
            "bad_json", f"{problem}. Write it with the registry's serializer, or as JSON"
        )
    try:
        value = orjson.loads(text)
    except orjson.JSONDecodeError as error:  # it tells the line and the column
        return Refusal("bad_json", f"the value is not JSON in UTF-8: {error}")
    if isinstance(value, dict):
        return Refusal("bad_json", "the value is nested too deeply")
    return Refusal("bad_message", f"the value must be an object, not {shown(value)}")


def in_an_envelope(writer: str) -> Refusal:
    return Refusal("missing_value", f"y is absent: this is an envelope of {writer}. {_AS_A_TOPIC}")


def as_number(text: str) -> float | None:
    return float(text) if len(text) < 100 and _NUMBER.fullmatch(text) else None


def number(value: object, name: str) -> float:
    if isinstance(value, (float, int)):
        return float(value)
    if value is None:
        raise Refusal("missing_value", f"{name} is absent, null or NaN")
    if isinstance(value, str) and (found := as_number(value)) is not None:
        return found
    raise Refusal("bad_value", f"{name} must be a number, not {shown(value)}")


def cluster_id(value: object, name: str) -> None:
    if value is None or value == "":
        raise Refusal("missing_value", f"{name}, the cluster's id, is absent, null or empty")
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    if not (is_whole or type(value) in (str, int)):
        problem = f"must be a string or an integer, not {shown(value)}"
        raise Refusal("bad_value", f"{name}, the cluster's id, {problem}")


def named(x: object) -> dict[str, Any]:
    if isinstance(x, dict):
        return x
    if not isinstance(x, list):
        raise Refusal("bad_message", f"x must be an object or a list, not {shown(x)}")
    if len(x) > limits.BATCH_ROWS:
        raise Refusal("too_many_columns", f"the row has {len(x):,} values")
    return {f"x{j}": value for j, value in enumerate(x)}


def as_seconds(value: object) -> float:
    """An observation's time, in ISO 8601 or counted from 1970 in any unit; or else NaN."""
    if isinstance(value, str):
        count = as_number(value)
        seconds = from_iso(value) if count is None else as_seconds(count)
        return seconds if abs(seconds) < 1e11 else math.nan
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e20:
        return math.nan
    return float(value / 1000 ** sum(abs(value) >= each for each in (1e11, 1e14, 1e17)))


def from_iso(text: str) -> float:
    text = text.strip().upper().removesuffix(" UTC")
    if len(text) < 17 and (found := _DATE_AND_ZONE.fullmatch(text)):
        text = found[1]
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return math.nan
