"""The Avro and Protobuf decoders, against fastavro and Google's runtime and at their limits."""

import gc
import json
import random
import struct
from datetime import date, timedelta
from itertools import product

import pytest

from streamci.formats.decoder import Decoder
from streamci.formats.events import OUTCOMES, Events
from streamci.formats.registry import Schema
from tests.agents.formats.avro_cases import AvroCase
from tests.agents.formats.cases import FRAME, column, compare, decoder_of, read, varint
from tests.agents.formats.protobuf_cases import ProtobufCase
from tests.agents.formats.test_framings import avro, double, record
from tests.events import as_records, with_headers
from tests.fuzz import mutated

V = ("v",)


def of_avro(*schemas):
    return decoder_of(*(Schema("AVRO", json.dumps(each), {}) for each in schemas))


def of_protobuf(text):
    return decoder_of(Schema("PROTOBUF", f'syntax = "proto3"; {text}', {}))


def numbers(events, path=V):
    return events.column(path)[1].tolist()


@pytest.mark.parametrize(("kind", "schemas"), [(AvroCase, 150), (ProtobufCase, 60)])
def test_whole_cut_and_mutated_events_are_read_as_the_library_reads_them(kind, schemas):
    for seed in range(schemas):
        case = kind(rng := random.Random(seed))
        bodies = [case.event() for _ in range(12)]
        assert compare(rng, case, bodies) == len(bodies), seed
        cut = [each[: rng.randint(0, len(each))] for each in bodies]
        compare(rng, case, cut + [mutated(rng, each) for each in bodies * 2])


def test_dates_over_the_whole_calendar():
    days = [*range(-719_163, 2_932_897, 97), *range(10_000, 12_000), -719_162, 2_932_896, 2_932_897]
    values = [FRAME + avro("long", each) for each in days]
    events = read(values, of_avro(record(v={"type": "int", "logicalType": "date"})), [V])
    assert events.column(V)[2].tolist() == [
        str(date(1970, 1, 1) + timedelta(each)) if -719_162 <= each <= 2_932_896 else None
        for each in days
    ]


def test_text_that_is_not_utf8_is_mended_as_python_mends_it():
    edges = b"\x7f\x80\x8f\x90\x9f\xa0\xbf\xc0\xc2\xdf\xe0\xed\xef\xf0\xf4\xf5"
    texts = [b"12345" + bytes(each) for size in (1, 2, 3) for each in product(edges, repeat=size)]
    texts += [each + b"\x80" for each in texts]
    events = read([FRAME + avro("bytes", e) for e in texts], of_avro(record(v="string")), [V])
    assert events.column(V)[2].tolist() == [each.decode(errors="replace") for each in texts]


def test_names_are_found_in_their_namespace():
    inner = record("P", v="double") | {"namespace": "a"}
    other = record("b.Q", own=record("P", v="int"), near="P", far="a.P")
    body = struct.pack("<d", 1) + b"\4\6" + struct.pack("<d", 4)
    paths = [("other", each, "v") for each in ("own", "near", "far")]
    events = read([FRAME + body], of_avro(record(inner=inner, other=other)), paths)
    assert [numbers(events, each) for each in paths] == [[2], [3], [4]]


@pytest.mark.parametrize(
    "kind",
    [
        "Unknown",
        {"type": "fixed", "name": "F", "size": -1},
        {"type": "array"},
        record("string", v="int"),
        record(**{"\ud800": "int"}),
    ],
)
def test_a_schema_that_cannot_be_used_costs_only_its_events(kind):
    events = read([FRAME + b"\2", {"v": 1}], of_avro(record(v=kind)), [V])
    assert "schema 1 cannot be used" in events.refusals[0].detail and numbers(events)[1] == 1


def test_debezium_is_known_by_fields_that_no_path_names():
    row, source = record("Row", v="double", w="long"), record("Source", a="int", connector="string")
    schema = record(before=["null", row], after=["null", "Row"], source=source, op="string")
    change = {"before": None, "after": {"v": 4, "w": 1}, "source": {"a": 1, "connector": "pg"}}
    values = [FRAME + avro(schema, change | {"op": op}) for op in "cud"]
    events = read(values, of_avro(schema), [V])
    assert [OUTCOMES[each] for each in events.places()[1]] == ["row", "update", "delete"]
    assert numbers(events)[0] == 4 and events.envelopes == {"debezium"}


def doubling(levels):
    """It has 2 ** levels nulls, in no bytes."""
    return (
        record(f"R{levels}", a=doubling(levels - 1), b=f"R{levels - 1}") if levels else record("R0")
    )


NULLS = {"type": "array", "items": "null"}


@pytest.mark.parametrize("paths", [[], [V]])
@pytest.mark.parametrize(
    ("kind", "body", "reason"),
    [
        (NULLS, varint(2**61) + b"\0", "too many values"),
        (NULLS, varint(2**64 - 1) + b"\0\0", "too many values"),
        (NULLS, varint(100_000) * 1000 + b"\0", "too many values"),
        (doubling(60), b"", "too many values"),
        (["null", "R"], b"\2" * 100_000 + b"\0", "nested too deeply"),
        ("R", b"", "nested too deeply"),
        ("string", varint(2**62), "cut short"),
        ("string", b"\1", "length is negative"),
        (["null", "int"], b"\1\0", "outside its union"),
        ("long", b"\x80" * 10 + b"\0", "over 10 bytes"),
        ("long", b"\0\0", "bytes left over"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_avro_is_refused_whether_it_is_wanted_or_not(kind, body, reason, paths):
    refusal = read([FRAME + body], of_avro(record(v=kind)), paths).refusals[0]
    assert refusal.cause == "bad_encoding" and reason in refusal.detail


def test_values_that_python_converts_count_as_many():
    price = {"type": "fixed", "name": "F", "size": 0, "logicalType": "decimal", "scale": -2}
    values = [FRAME + avro("long", count) + b"\0" for count in (100, 50_000)]
    events = read(values, of_avro(record(v={"type": "array", "items": price})), [V])
    assert list(events.refusals) == [1] and "too many values" in events.refusals[1].detail


def nested(depth):
    return b"\x12" + varint(len(inner := nested(depth - 1))) + inner if depth else b""


WIDE = "message W { " + "".join(f"int32 f{n} = {n};" for n in range(1, 1000)) + "}"
MESSAGE = f"message M {{ double v = 1; M m = 2; string s = 3; repeated W all = 4; }} {WIDE}"


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (b"\0" + nested(300), "nested too deeply"),
        (b"\0" + b"\x2b" * 100_000, "nested too deeply"),
        (b"\0" + b"\x22\0" * 100_000, "too many values"),
        (b"\0\x1a\1\xff", "s is not UTF-8"),
        (b"\0\x12" + varint(2**31), "cut short"),
        (b"\0\x12" + varint(2**63), "over 32 bits"),
        (b"\0\0\0", "has the number 0"),
        (b"\0\x0f", "no valid wire type"),
        (b"\2\x08", "lead to none of the schema's messages"),
        (b"\2", "indexes are cut short"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_protobuf_costs_only_itself(body, reason):
    good = FRAME + b"\0" + double(1, 4)
    events = read([good, FRAME + body, good], of_protobuf(MESSAGE), [V, ("all",)])
    assert events.refusals[1].cause == "bad_encoding" and reason in events.refusals[1].detail
    assert numbers(events)[::2] == [4, 4]


def test_googles_decimal():
    text = 'import "google/type/decimal.proto"; message M { google.type.Decimal v = 1; }'
    values = [FRAME + b"\0\n\6\n\4" + each for each in (b"2.50", b"1e+3", b"none")]
    events = read(values, of_protobuf(text), [V])
    assert numbers(events)[:2] == [2.5, 1000] and events.refusals[2].cause == "bad_encoding"


def test_each_event_of_a_block_is_read_by_its_own_schema():
    """There are more schemas than a block remembers, and each puts v in another place."""
    schemas = [
        record(skipped={"type": "fixed", "name": "F", "size": n}, v="int") for n in range(300)
    ]
    events = []
    for n in [*range(300), *range(300)]:
        frame, body = b"\0" + (n + 1).to_bytes(4), bytes(n) + avro("int", n)
        events += [(frame + body, {}), (body, {"__value_schema_id": frame})]
    found = read(with_headers(*events), of_avro(*schemas), [V])
    assert numbers(found) == [n for n in range(300) for _ in range(2)] * 2


def test_a_type_named_before_the_message_wins_over_the_header_of_an_earlier_one():
    decoder = of_protobuf("message A { double v = 1; } message B { double w = 1; double v = 2; }")
    headers = {"apicurio.value.globalId": (1).to_bytes(8), "apicurio.value.msgType": b"A"}
    body = double(1, 1) + double(2, 2)
    events = with_headers(*((each + body, headers) for each in (b"", b"\3\n\1B", b"")))
    assert numbers(read(events, decoder, [V])) == [1, 2, 1]


def test_events_and_their_decoder_are_freed_without_the_collector():
    schemas = [
        Schema("AVRO", json.dumps(record(v="double", next=["null", "R"])), {}),
        Schema("PROTOBUF", f'syntax = "proto3"; {MESSAGE}', {}),
    ]
    decoder, connect = decoder_of(*schemas), {"schema": {"type": "array"}, "payload": {}}
    values = [FRAME + bytes(9), FRAME, b"\0\0\0\0\2\0", b"\0\0\0\0\2\2", b"{", [1], connect]
    read(values, decoder, [V])
    gc.collect()
    gc.disable()
    try:
        for each in decoder, Decoder():
            events = Events(as_records(values), [V, ("next", "v")])
            events.read(each)
            assert len(events.refusals) >= 5 and len(column(events, V)) == len(values)
        del events, decoder, each
        assert gc.collect() == 0
    finally:
        gc.enable()
