"""The observation format: parsing, and turning messages into columns."""

import re
from array import array
from collections.abc import Iterable, Sequence
from itertools import chain
from operator import itemgetter, methodcaller
from typing import Any, Literal, NamedTuple

import orjson

from agents import limits
from core._kernel import pack_numbers

Message = dict[str, Any]
Parts = list[Sequence[Any]]  # a column, in the pieces that it came in
Cause = Literal[
    "bad_key",
    "too_large",
    "bad_json",
    "bad_message",
    "missing_value",
    "bad_value",
    "unknown_feature",
    "too_many_columns",
    "damaged_state",
]

LISTS = (list, array)  # a long message's lists of numbers are packed

_LONG = 512  # bytes
_NUMBER = re.compile(r" *[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)? *", re.ASCII)
_STRING_OR_NAN = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|-?Infinity')


class Refusal(Exception):
    """A message, or one row of it, that cannot be used."""

    def __init__(self, cause: Cause, detail: str, row: int | None = None):
        super().__init__(detail)
        self.cause, self.detail, self.row = cause, detail, row


class Irregular(Exception):
    """These messages cannot be taken in bulk. A look at each will tell if they are wrong."""


class Columns(NamedTuple):
    rows: int
    x: dict[str, Parts]
    y: Parts
    weight: Parts | None
    truth: Any


def shown(value: object) -> str:
    """A user's value, short enough for an error message."""
    if isinstance(value, (*LISTS, dict)):
        return "a list" if isinstance(value, LISTS) else "an object"
    text = repr(value[:100] if isinstance(value, str) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def read_key(key: bytes | None) -> str:
    if not key:
        raise Refusal("bad_key", "the message has no key; set it to the model key")
    if len(key) > limits.KEY_BYTES:
        raise Refusal(
            "bad_key", f"the key has {len(key):,} bytes; the limit is {limits.KEY_BYTES:,}"
        )
    try:
        return key.decode()
    except UnicodeDecodeError:
        raise Refusal("bad_key", "the key is not UTF-8") from None


def parse_all(values: Sequence[bytes]) -> list[Any]:
    """Each value's JSON, or the Refusal of it."""
    try:
        if max(map(len, values)) <= _LONG:
            return list(map(orjson.loads, values))
    except orjson.JSONDecodeError:
        pass
    return list(map(_parse, values))


def _parse(value: bytes) -> Any:
    if len(value) > limits.MESSAGE_BYTES:
        sizes = f"{len(value):,} bytes; the limit is {limits.MESSAGE_BYTES:,}"
        return Refusal("too_large", f"the message has {sizes}")
    try:
        message = orjson.loads(value)
    except orjson.JSONDecodeError:
        try:
            message = orjson.loads(nulls_for_nan(value.removeprefix(b"\xef\xbb\xbf")))
        except orjson.JSONDecodeError as error:
            return Refusal("bad_json", f"the value is not JSON in UTF-8: {error}")
    if len(value) > _LONG and type(message) is dict and type(message.get("y")) is list:
        _pack(message)
    return message


def _pack(batch: Message) -> None:
    """Floats that are freed at once leave their memory, still cached, to the next message's."""
    batch["y"] = pack_numbers(batch["y"])
    if type(x := batch.get("x")) is dict:
        batch["x"] = {name: pack_numbers(values) for name, values in x.items()}


def nulls_for_nan(text: bytes) -> bytes:
    """Python's json writes NaN and Infinity. As nulls they cost their own rows, not the batch."""
    return _STRING_OR_NAN.sub(lambda found: found[1] or b"null", text)


def number(value: object, name: str) -> float:
    if isinstance(value, int | float):
        return float(value)
    if value is None:
        raise Refusal("missing_value", f"{name} is absent, null or NaN")
    if isinstance(value, str) and len(value) < 100 and _NUMBER.fullmatch(value):
        return float(value)
    raise Refusal("bad_value", f"{name} must be a number, not {shown(value)}")


def named(x: object) -> dict[str, Any]:
    if isinstance(x, dict):
        return x
    if not isinstance(x, list):
        raise Refusal("bad_message", f"x must be an object or a list, not {shown(x)}")
    if len(x) > limits.BATCH_ROWS:
        raise Refusal("too_many_columns", f"the row has {len(x):,} values")
    return {f"x{j}": value for j, value in enumerate(x)}


def split_batch(message: Message) -> list[Message]:
    """A batch as one message for each row."""
    x, y, weight = message.get("x", {}), message["y"], message.get("weight", 1)
    if len(y) > limits.BATCH_ROWS:
        sizes = f"{len(y):,} rows; the limit is {limits.BATCH_ROWS:,}"
        raise Refusal("too_large", f"the batch has {sizes}")
    weights = weight if isinstance(weight, list) else [weight] * len(y)
    lists = x if isinstance(x, dict) else {"x": x}
    for name, values in [*lists.items(), ("weight", weights)]:
        if not isinstance(values, LISTS) or len(values) != len(y):
            raise Refusal("bad_message", f"{shown(name)} must be a list of {len(y):,}, as y is")
    if isinstance(x, dict):
        x = [dict(zip(x, row, strict=True)) for row in zip(*x.values(), strict=True)]
    rows: Iterable[Any] = zip(x or [{}] * len(y), y, weights, strict=True)
    return [{"x": features, "y": target, "weight": w} for features, target, w in rows]


def gather(messages: Sequence[Any], sparse: bool, batches: bool) -> Columns:
    """Messages of one shape as columns, with no Python step for each value.

    Anything else raises Irregular, LookupError or TypeError.
    """
    y = list(map(itemgetter("y"), messages))
    weight = truth = None
    if sum(map(len, messages)) == 2 * len(y) and "x" in messages[0]:
        x = list(map(itemgetter("x"), messages))
    else:
        fields = set().union(*messages)
        if "command" in fields or "iterate" in fields:
            raise Irregular
        x = [message.get("x", {}) for message in messages]
        if "weight" in fields:
            weight = [message.get("weight", 1) for message in messages]
        if "truth" in fields:
            truth, *others = [message["truth"] for message in messages if "truth" in message]
            if others.count(truth) != len(others):
                raise Irregular
    if not (batches and type(y[0]) in LISTS):
        columns: dict[str, Parts] = {
            name: [values] for name, values in _by_feature(x, sparse).items()
        }
        return Columns(len(y), columns, [y], weight and [weight], truth)

    lengths = _lengths(y)
    if min(lengths) == 0 or max(lengths) > limits.BATCH_ROWS:
        raise Irregular

    def checked(parts: list[Any]) -> Parts:
        if _lengths(parts) != lengths:
            raise Irregular
        return parts

    if type(x[0]) is list:
        rows = list(chain.from_iterable(checked(x)))
        columns = {name: [values] for name, values in _by_feature(rows, sparse).items()}
    else:
        columns = {name: checked(parts) for name, parts in _by_feature(x, False).items()}
    if weight is not None:
        pairs = zip(weight, lengths, strict=True)
        weight = checked([each if type(each) is list else [each] * rows for each, rows in pairs])
    return Columns(sum(lengths), columns, y, weight, truth)


def _lengths(parts: list[Any]) -> list[int]:
    if not set(map(type, parts)).issubset(LISTS):
        raise Irregular
    return list(map(len, parts))


def _by_feature(rows: list[Any], sparse: bool) -> dict[str, list[Any]]:
    kinds, first = set(map(type, rows)), rows[0]
    if kinds == {dict} and sparse:
        names = set(chain.from_iterable(rows))
        if len(names) * len(rows) > limits.MESSAGE_BYTES:
            raise Irregular
        return {name: list(map(methodcaller("get", name, 0), rows)) for name in names}
    if sum(map(len, rows)) != len(first) * len(rows) or len(first) > limits.BATCH_ROWS:
        raise Irregular
    if kinds == {dict}:
        return {name: list(map(itemgetter(name), rows)) for name in first}
    if kinds == {list}:
        return {f"x{j}": list(map(itemgetter(j), rows)) for j in range(len(first))}
    raise Irregular
