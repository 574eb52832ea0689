"""From lines of JSON, as a program writes them or as Kafka's tools print a topic, to records."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import orjson

from streamci.block import Records
from streamci.block.messages import nulls_for_nan
from streamci.formats.tables.table import CHUNK_ROWS, TOP_ROWS, in_lists

Record = dict[str, Any]
Line = tuple[int, str]

MOST_LINES = 10_000  # One indented object may take this many lines.
LONG_INTEGER = re.compile(r"(?<![\d.])\d{19}")
# kafka-console-consumer prints these before a key, each followed by a tab.
DETAIL = re.compile(r"(?:CreateTime|LogAppendTime):(\d{1,18})|(?:Partition|Offset):\d+|NO_[A-Z]+")
OBJECT_START = re.compile(r'\{\s*"')
DECODER = json.JSONDecoder()
SEPARATORS = "\t-:|,;= "
# No damage to a line of JSON looks like this, so it is a printed key in any file.
WORD_AND_TAB = re.compile(r'\w[^{}"]*\t\{')


def read_records(lines: Iterator[str]) -> tuple[Iterator[Records], str]:
    """Blocks of records whose offsets are their lines, and the field that has a dump's messages."""
    blocks = in_lists(_texts(lines), CHUNK_ROWS)
    top = next(blocks, [])
    texts = [text for _, text in top[:TOP_ROWS]]
    wrapper = _wrapper(list(filter(None, map(load, texts))))
    separator = _separator(texts)

    def as_records(block: list[Line]) -> Records:
        records = Records()
        for number, text in block:
            key, time, headers = None, -1, b""
            if wrapper:
                key, time, headers = _details(load(text) or {})
            elif separator or (text[0] != "{" and WORD_AND_TAB.match(text)):
                key, time, text = _printed(text, separator or "\t")
            records.add(number, time, key, _bytes(text), headers)
        return records

    return map(as_records, chain([top], blocks)), wrapper


def _texts(lines: Iterator[str]) -> Iterator[Line]:
    """Each line with its number. The lines of an object that jq or rpk has indented are joined."""
    parts: list[str] = []
    for number, line in enumerate(lines, 1):
        if parts and line[0] in " \t}" and len(parts) < MOST_LINES:
            parts.append(line)
            continue
        if parts:
            yield number - len(parts), "".join(parts)
            parts = []
        if len(line) < 4 and line.rstrip() == "{":
            parts = [line]
        elif not line.isspace():
            yield number, line
    if parts:
        yield number + 1 - len(parts), "".join(parts)


def load(text: str) -> Record | None:
    """The JSON object, if it is one. Integers past 64 bits keep their digits."""
    record = None
    with suppress(ValueError, RecursionError):
        try:
            record = orjson.loads(text)
        except orjson.JSONDecodeError:
            record = orjson.loads(text := nulls_for_nan(_bytes(text)).decode())
        if LONG_INTEGER.search(text):
            record = json.loads(text)
    return record if type(record) is dict else None


def dump(value: object) -> bytes:
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:  # It has an integer past 64 bits.
        return json.dumps(value).encode()


def value_start(line: str) -> int:
    """Where the object that follows a printed key starts, or 0 if the line has no such object."""
    end, before = 0, None
    for _ in range(3):  # A header and the key may be objects too.
        if not (found := OBJECT_START.search(line, end)):
            break
        if (start := found.start()) and (value := load(line[start:])) is not None:
            # Two objects that have the same fields are two events, unless a tab parts them.
            is_event = before == value.keys() and line[start - 1] != "\t"
            return start if line[start - 1] in SEPARATORS and not is_event else 0
        try:
            whole, end = DECODER.raw_decode(line, start)
        except (ValueError, RecursionError):  # An object within a broken one is no message.
            break
        before = whole.keys()
    return 0


def _separator(top: list[str]) -> str:
    """What stands between a key and its value, if more lines have that than are bare objects."""
    counts = Counter({"": 0})
    for text in top:
        if start := value_start(text):
            counts[text[start - 1]] += 1
        elif load(text) and not text.rstrip("\r\n").endswith("\t"):  # That is a tombstone's key.
            counts[""] += 1
    return max(counts, key=counts.__getitem__)


def _printed(line: str, separator: str) -> tuple[bytes | None, int, str]:
    """The key, the time and the value of a line in a dump."""
    key, time, start = None, -1, value_start(line)
    if not start or line[start - 1] != separator:
        # A key that is an object must not pass for the event when its value is null or broken.
        return key, time, line.split("\t", 1)[-1] if separator + line[0] == "\t{" else line
    for part in line[: start - 1].split("\t"):
        if not (detail := DETAIL.fullmatch(part)):
            key = None if part == "null" else _bytes(part)
        elif detail[1]:
            time = int(detail[1])
    return key, time, line[start:]


def _wrapper(top: list[Record]) -> str:
    """The field in which kcat, rpk and their like print a message, if this is a dump."""
    names = top[0].keys() if top else set()
    if not (names == {"key", "value"} or names >= {"topic", "partition", "offset"}):
        return ""
    field = "payload" if "payload" in names else "value"
    messages = (each.get(field) for each in top)
    is_json = (
        isinstance(e, dict) or (isinstance(e, str) and e.lstrip().startswith(("{", "[{")))
        for e in messages
    )
    return field if any(is_json) else ""


def _details(envelope: Record) -> tuple[bytes | None, int, bytes]:
    """A dumped record's key, its time, and its headers as a record batch would have them."""
    time, headers = envelope.get("ts", envelope.get("timestamp")), envelope.get("headers")
    pairs: list[Any] = []
    if isinstance(headers, dict):
        pairs = list(headers.items())
    elif isinstance(headers, list) and all(isinstance(each, dict) for each in headers):
        pairs = [(each.get("key"), each.get("value")) for each in headers]
    elif isinstance(headers, list):
        pairs = list(zip(headers[::2], headers[1::2], strict=False))
    parts = [_as_bytes(each) for pair in pairs for each in pair]
    encoded = b"".join(_varint(-1) if e is None else _varint(len(e)) + e for e in parts)
    known = time if isinstance(time, int) and 0 <= time < 2**63 else -1
    return _as_bytes(envelope.get("key")), known, _varint(len(pairs)) + encoded


def _as_bytes(value: object) -> bytes | None:
    return None if value is None else _bytes(value) if isinstance(value, str) else dump(value)


def _bytes(text: str) -> bytes:
    return text.encode(errors="replace")


def _varint(number: int) -> bytes:
    rest, found = number << 1 ^ number >> 63, bytearray()
    while rest > 127:
        found.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*found, rest])
