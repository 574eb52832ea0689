"""What the generated Avro and Protobuf cases share, and how one is judged."""

import asyncio
import json
import math
from decimal import Decimal
from types import SimpleNamespace

import orjson

from streamci.formats import logical
from streamci.formats.decoder import Decoder
from streamci.formats.events import Events
from streamci.formats.values import NESTED
from tests.events import as_records

FRAME = b"\0\0\0\0\1"
# Most of these mean something to an envelope or a wrapper.
NAMES = ["a", "b", "c", "after", "op"] * 3 + ["before", "source", "connector", "schema", "payload"]
NAMES += ["type", "data", "iodebeziumop", "__op", "__deleted", "database", "table", "string"]
TEXTS = "", "c", "c", "u", "d", "true", 'é"\n\0', "long enough for two words: 日本 🙂", '{"a": [1]}'


def names(rng):
    usual = [["op", "before", "after"], ["schema", "payload"], ["iodebeziumop", "data"], [], [], []]
    usual += [["op", "source"], ["database", "table", "data"]]
    return list(dict.fromkeys(rng.choice(usual) + rng.sample(NAMES, rng.randrange(5))))


def integer(rng, bits):
    size = rng.randrange(bits)
    return rng.choice((rng.randrange(-(2**size), 2**size),) * 4 + (0, -(2 ** (bits - 1))))


def real(rng):
    return rng.choice((0.1, -0.0, 3.0, math.nan, math.inf, 1e-42, 3e38, *[rng.gauss(0, 1e3)] * 5))


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def as_json(value):
    def plain(each):
        return each.hex() if isinstance(each, bytes) else orjson.Fragment(logical.to_json(each))

    return orjson.dumps(value, plain, orjson.OPT_NON_STR_KEYS | orjson.OPT_SERIALIZE_NUMPY)


def decoder_of(*schemas):
    """Its registry gives these the IDs 1, 2 and so on."""
    registry = SimpleNamespace(schema_registry="mock", fetch=lambda id, _: schemas[id.name - 1])
    return Decoder(registry, "t")


def read(values, decoder, paths, each=None):
    events = Events(as_records(values), paths, each and SimpleNamespace(name="each", path=each))
    asyncio.run(decoder.read(events))
    return events


def column(events, path):
    """Each row's kind, number and text. What is nested is parsed, as a map has no order."""
    kinds, numbers, texts = events.column(path)
    return [
        (kind, repr(number), json.loads(text, parse_float=Decimal) if kind == NESTED else text)
        for kind, number, text in zip(kinds.tolist(), numbers.tolist(), texts.tolist(), strict=True)
    ]


def compare(rng, case, bodies):
    """With any paths, each body must give what the JSON of the library's reading of it gives."""
    decoder, values, texts = decoder_of(case.schema), [], []
    alone = read([case.frame + each for each in bodies], decoder, [])
    reasons = {alone.places()[0][row]: each for row, each in alone.refusals.items()}
    for index, body in enumerate(bodies):
        is_refused = index in reasons and reasons[index].cause == "bad_encoding"
        if not (is_refused and any(each in reasons[index].detail for each in case.stricter)):
            values.append(case.frame + body)
            try:
                texts.append(case.as_json(body))
            except Exception:
                texts.append(b"\3\0" + bytes(16))  # This is refused as bad_encoding too.
    known = [path for text in texts if text[0] != 3 for path in _paths(json.loads(text), ())]
    known = list(dict.fromkeys([*known, ("a",), ("a", "a", 0)]))
    for _ in range(6):
        paths = [_from_a_layer(rng, rng.choice(known)) for _ in range(rng.randrange(5))]
        paths += [()] * (rng.random() < 0.2)
        each = rng.choice(known)[: rng.randint(1, 2)] if rng.random() < 0.3 else None
        ours, theirs = (_rows(read(sent, decoder, paths, each), paths) for sent in (values, texts))
        for own, other in zip(ours, theirs, strict=True):
            assert own == other, (own, other, paths, each, values[own[0]], case.schema.text)
    return sum(text[0] != 3 for text in texts)


def _rows(events, paths):
    owners, outcomes = (each.tolist() for each in events.places())
    causes = [row in events.refusals and events.refusals[row].cause for row in range(len(owners))]
    rows = zip(owners, outcomes, causes, *(column(events, each) for each in paths), strict=True)
    return [*rows, (0, events.envelopes)]


def _paths(value, path):
    if path and isinstance(path[0], str):
        yield path
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _paths(inner, (*path, name))
    elif isinstance(value, list):
        for index, inner in enumerate(value[:2]):
            yield from _paths(inner, (*path, -index) if path else ())


def _from_a_layer(rng, path):
    """Paths may start within an envelope, and leave out a wrapper or the `each` list's index."""
    if len(path) > 1 and rng.random() < 0.5:
        gap = rng.randrange(len(path))
        shorter = rng.choice((path[gap:], path[:gap] + path[gap + 1 :]))
        return shorter if isinstance(shorter[0], str) else path
    return path
