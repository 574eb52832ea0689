"""Messages just under each limit, and far over it. A key's name picks its model."""

import orjson

from streamci import limits

CONFIG = """
[[model]]
keys = "diagonal*"
method = "asgd"
diagonal = true
step = 1e-4
[[model]]
keys = "logistic*"
loss = "logistic"
"""


def padded(size):
    return b'{"y": 1, "pad": "%b"}' % (b"." * (size - 19))


def nested(depth):
    return b'{"y": 1, "z": %b}' % (b"[" * (depth - 1) + b"]" * (depth - 1))


def wide(columns, name="{}"):
    return orjson.dumps({"x": {name.format(j): j % 7 / 7 for j in range(columns)}, "y": 1})


def levels(count):
    return orjson.dumps({"x": {"id": list(map(str, range(count)))}, "y": [1] * count})


def batch(rows, y=1):
    return orjson.dumps({"x": {"a": [j % 9 for j in range(rows)]}, "y": [y] * rows})


# For each key: a message, the rows that it should add, and the cause of its dead letter.
CASES = {
    "size-under": (padded(limits.MESSAGE_BYTES), 1, None),
    "size-over": (padded(7 << 20), 0, "too_large"),
    "nesting-under": (nested(1024), 1, None),
    "nesting-over": (nested(1_000_000), 0, "bad_json"),
    "k" * limits.KEY_BYTES: (b'{"y": 1}', 1, None),
    "k" * 1_000_000: (b'{"y": 1}', 0, "bad_key"),
    "rows-under": (batch(limits.BATCH_ROWS), limits.BATCH_ROWS, None),
    "rows-over": (batch(1_000_000), 0, "too_large"),
    "rows-all-bad": (batch(limits.BATCH_ROWS, None), 0, "missing_value"),
    "logistic-columns-under": (wide(256, "{:\x01>256}"), 1, None),
    "columns-over": (wide(100_000), 0, "too_many_columns"),
    "listed-over": (orjson.dumps({"x": [0] * 2_000_000, "y": 1}), 0, "too_many_columns"),
    "diagonal-under": (wide(20_000, "{:>40}"), 1, None),
    "diagonal-over": (wide(100_000), 0, "too_many_columns"),
    "diagonal-names-over": (wide(10_000, "{:>256}"), 0, "too_large"),
    "name-over": (wide(1, "{:>1000000}"), 0, "too_large"),
    "levels-under": (levels(limits.LEVELS), limits.LEVELS, None),
    "levels-over": (levels(20_000), limits.LEVELS, "too_many_columns"),
    "number-over": (b'{"y": "%b"}' % (b"1" * 4_000_000), 0, "bad_value"),
    "quotes-over": (b'NaN "' + b'\\"' * 2_000_000, 0, "bad_json"),
}
