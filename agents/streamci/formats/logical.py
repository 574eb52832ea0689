"""Decimals and times, which every format with a schema holds as something else."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import orjson

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# These are the nanoseconds in a unit, by the names that Avro, Connect and Debezium give the type.
TIMES_OF_DAY = {
    **dict.fromkeys(("time-millis", "Time"), 10**6),
    **dict.fromkeys(("time-micros", "MicroTime"), 10**3),
    "NanoTime": 1,
}
TIME_UNITS = TIMES_OF_DAY | {
    **dict.fromkeys(("date", "Date"), 86_400 * 10**9),
    **dict.fromkeys(("timestamp-millis", "local-timestamp-millis", "Timestamp"), 10**6),
    **dict.fromkeys(("timestamp-micros", "local-timestamp-micros", "MicroTimestamp"), 10**3),
    **dict.fromkeys(("timestamp-nanos", "local-timestamp-nanos", "NanoTimestamp"), 1),
}


def time_reader(kind: str, *, keeps_count: bool = False) -> Callable[[int], object]:
    """A function from a count of this kind to its time.

    A time past the year 9999, which often stands for never, is null. A time of day always keeps
    its count too, as SQL's TIME may be a duration to compute with.
    """
    unit = TIME_UNITS[kind]

    def read(count: int) -> object:
        time: object = None
        with suppress(OverflowError):
            time = moment = _EPOCH + timedelta(microseconds=count * unit // 1000)
            if kind in TIMES_OF_DAY:
                time = moment.time()
            elif unit > 10**9:
                time = moment.date()
        return counted_time(count, time) if keeps_count or kind in TIMES_OF_DAY else time

    return read


def counted_time(count: int, time: object) -> object:
    """`Events` reads this as a number, with the time beside it for functions such as `hour`."""
    return count if time is None else {"$count": count, "$time": time}


def connect_type(name: object) -> str:
    """The last part of the name of one of Connect's or Debezium's own types."""
    is_theirs = str(name).startswith(("org.apache.kafka.connect.data.", "io.debezium."))
    return str(name).rpartition(".")[2] if is_theirs else ""


def decimal(unscaled: bytes, scale: int) -> Decimal:
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}e{-scale}")


def decimal_of_pair(pair: dict[str, Any]) -> Decimal:
    """Debezium's and Confluent's decimals carry their scale. The bytes are in hexadecimal."""
    return decimal(bytes.fromhex(pair["value"]), pair["scale"])


def to_json(event: object) -> bytes:
    return orjson.dumps(event, default=_plain, option=orjson.OPT_NON_STR_KEYS)


def _plain(value: object) -> object:
    if isinstance(value, Decimal):  # A whole one may be an id, and must keep its digits.
        is_whole = value.is_finite() and value.adjusted() < 90 and value == value.to_integral()
        return orjson.Fragment(str(int(value))) if is_whole else float(value)
    raise TypeError(type(value))
