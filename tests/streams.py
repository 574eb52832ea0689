"""Streams of observations in every form, with every fault that we know of."""

import json

from core import Settings
from streamci.config import Config, ModelConfig

CONFIG = Config(
    tuple(
        ModelConfig(name=name, keys=f"{name}*", **own, settings=Settings(**settings))
        for name, own, settings in [
            ("sparse", {"missing": "zero"}, {}),
            ("listed", {"features": ["kind", "a"], "reference": {"kind": "q"}}, {}),
            ("both", {"features": ["b", "kind", "a"], "missing": "zero"}, {"intercept": False}),
            ("logistic", {}, {"loss": "logistic"}),
            ("frozen", {}, {"stop": "width", "tolerance": 2, "freeze": True}),
            ("asgd", {}, {"method": "asgd", "start": (0, 0)}),
        ]
    )
)
KEYS = [*(model.name.encode() for model in CONFIG.models), b"plain", b"numbers", b"iterates"]
BAD_KEYS = None, b"", b"\xff", b"k" * 1025

_ODD_VALUES = (
    *(None, True, False, 0, -1, 7, 2**53 + 1, 2**64 - 1, -(2**63), 10**30, 1e300, 1e-40, -0.0),
    *("3.5", " 1 ", "1e999", "nan", "", "p", "é\0", "x" * 300, [], [1], [[1]], {}, {"a": 1}),
    *(float("nan"), float("-inf")),
)
_TRUTHS = {"a": 1}, {"a": 1.0}, {"a": True}, {"a": 2, "b": 0}, {}, None, {"a": "1"}, [1], 3


def stream(rng, count, keys=KEYS):
    """Keys and values. About one in four is unusual."""
    for _ in range(count):
        key = rng.choice(keys)
        if rng.random() < 0.01:
            yield rng.choice(BAD_KEYS), json.dumps(_row(rng, key)).encode()
        elif rng.random() < 0.03:
            yield key, _garbled(rng, json.dumps(_message(rng, key)).encode())
        else:
            yield key, json.dumps(_message(rng, key), ensure_ascii=rng.random() < 0.5).encode()


def _row(rng, key):
    a, b = round(rng.gauss(0, 1), 3), rng.randrange(5)
    if key.startswith(b"iterates"):
        return {"iterate": [a, b]}
    if key.startswith((b"numbers", b"asgd")):
        return {"x": [a, b][: 1 + key.startswith(b"numbers")], "y": rng.gauss(a, 1)}
    kind = rng.choices("pqrstu", (50, 30, 5, 1, 0.3, 0.1))[0]
    pairs = [("a", a), ("kind", kind)]
    if key.startswith((b"sparse", b"both")):
        pairs = rng.sample([*pairs, ("b", b)], rng.randrange(4))
    return {"x": dict(pairs[:: rng.choice((1, 1, -1))]), "y": rng.choice((0, 1, True, 1.0))}


def _batch(rng, key):
    rows = [_row(rng, key.removeprefix(b"iterates")) for _ in range(rng.randrange(5))]
    x = [row["x"] for row in rows]
    if x and isinstance(x[0], dict) and rng.random() < 0.7:
        x = {name: [each.get(name) for each in x] for name in x[0]}
    weights = {"weight": [rng.choice((0, 1, 2.5)) for _ in rows]} if rng.random() < 0.3 else {}
    return {"x": x, "y": [row["y"] for row in rows], **weights}


def _message(rng, key):
    message = _batch(rng, key) if rng.random() < 0.1 else _row(rng, key)
    if rng.random() < 0.003:
        return {"command": rng.choice(("reset", "delete", "drop", None, [], 1))}
    for name, values, share in (
        ("truth", _TRUTHS, 0.03),
        ("weight", (0, 2, 0.5), 0.03),
        ("iterate", ([1, 2], [1, 2, 3], ["1", 2], []), 0.003),
        ("other", _ODD_VALUES, 0.03),
    ):
        if rng.random() < share:
            message[name] = rng.choice(values)
    while rng.random() < 0.1:
        message = _spoilt(rng, message)
    return message


def _spoilt(rng, value):
    """With one part replaced, dropped or added."""
    if not (value and isinstance(value, dict | list)) or rng.random() < 0.1:
        return rng.choice(_ODD_VALUES)
    value = value.copy()
    place = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.8:
        value[place] = _spoilt(rng, value[place])
    elif isinstance(value, list) or rng.random() < 0.5:
        del value[place]
    else:
        name = rng.choice(("b", "weight", "x", "intercept", "kind[q]", "n" * 300))
        value[name] = rng.choice(_ODD_VALUES)
    return value


def _garbled(rng, text):
    at, depth = rng.randrange(len(text)), rng.randrange(1021, 1027)
    return rng.choice(
        (
            None,
            text[:at],
            text[:at] + rng.randbytes(1) + text[at + 1 :],
            b"\xef\xbb\xbf" + text,
            text.replace(b'{"a"', b'{"a": "twice", "kind": 1, "a"'),
            text.replace(b'"y"', b'"y": null, "\\u0079"'),
            text.replace(b'"y"', b'"deep": ' + b"[" * depth + b"]" * depth + b', "y"'),
            text.replace(b'"y"', rng.choice((b'"z": 1e999, "y"', b'"z": "\\ud800", "y"'))),
            text.replace(b": 0", b": -0"),
        )
    )
