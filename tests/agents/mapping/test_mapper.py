from base64 import b64encode

import pytest

from streamci.kafka.batches import read_batches
from streamci.mapping.schema import Schema
from tests import batches
from tests.events import mapped
from tests.topic import Topic


def test_the_contracts_example():
    def event(kind, **more):
        own = {"type": kind, "experiment": "exp/7%", "geo": {"country": "DE"}, "variant": "B"}
        return own | {"user": {"id": 7}, "basket": {"price": 1}, "y": "no", "command": "x"} | more

    found = mapped(
        [
            event("visit"),
            event("purchase", amount=9.5, user={"id": "7", "bot": False}),
            event("purchase", amount=1, user={"id": 8, "bot": True}),
            event("scroll", basket=None),
            event("purchase"),
            None,
        ],
        where="type in ['visit', 'purchase'] and not user.bot",
        key=["experiment", "geo.country"],
        target="amount if type == 'purchase' else 0",
        exposure="type == 'visit'",
        features=["variant", "log(basket.price)"],
        cluster="user.id",
    )
    assert found.outcomes == ["used", "used", "filtered", "filtered", "refused", "tombstone"]
    assert (found.refusals[4].cause, found.refusals[4].field) == ("missing_value", "amount")
    assert found.keys == ["m/exp%2F7%25/DE"] * 2
    assert (found.x, found.y) == ({"variant": ["B", "B"], "log(basket.price)": [0, 0]}, [0, 9.5])
    assert (found.exposure, found.cluster) == ([1, 0], ["7", "7"])


@pytest.mark.parametrize(
    ("change", "cause", "field"),
    [
        ({"won": 3}, "bad_value", "won"),
        ({"won": "yes"}, "bad_value", "won"),
        ({"won": {"a": 1}}, "bad_value", "won"),
        ({"w": -1}, "bad_value", "w"),
        ({"price": 0}, "bad_value", "price"),
        ({"size": 1e60}, "bad_value", "size"),
        ({"size": "large"}, "bad_value", "size"),
        ({"arm": 2}, "bad_value", "arm"),
        ({"arm": ""}, "missing_value", "arm"),
        ({"arm": "x" * 300}, "too_large", "arm"),
        ({"shop": None}, "missing_value", "shop"),
        ({"shop": "é" * 600}, "bad_key", "shop"),
        ({"user": [1]}, "bad_value", "user"),
        ({"age": "old"}, "bad_value", "age"),
    ],
)
def test_a_bad_event_costs_only_itself_and_names_its_field(change, cause, field):
    good = {"won": True, "w": 2, "price": 1, "size": 3, "arm": "a", "shop": 1, "user": 1, "age": 30}
    table = {"target": "won", "weight": "w", "key": "shop", "cluster": "user", "where": "age > 1"}
    features = ["log(price)", "size", "arm"]
    found = mapped([good, good | change, good], **table, features=features, loss="logistic")
    assert found.outcomes == ["used", "refused", "used"] and found.keys == ["m/1"] * 2
    assert (found.refusals[1].cause, found.refusals[1].field) == (cause, field)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b"", "bad_json"),
        (b"a,b", "bad_json"),
        (b"[1]", "bad_message"),
        (b"\0\0\0\0\1\2", "bad_encoding"),
    ],
)
def test_a_value_that_is_no_event(value, cause):
    found = mapped([value, b'\xef\xbb\xbf{"v": 1, "other": NaN}'], target="v")
    assert found.outcomes == ["refused", "used"] and found.refusals[0].cause == cause


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1", "2"], ["1", "2"]),
        (["12", "12.50"], [12, 12.5]),
        (["N/A", "N/A", 3], [3]),
        ([1, "2", True], [1, 2, 1]),
        (["a", "7", True], ["a", "7", "true"]),
    ],
)
def test_the_first_rows_decide_a_features_kind(values, expected):
    found = mapped([{"v": 1, "f": each} for each in values], target="v", features=["f"])
    assert found.x["f"] == expected


def test_a_kind_lasts_and_a_reference_or_lift_makes_a_category():
    schema, table = Schema(), {"target": "v", "features": ["f"]}
    mapped([{"f": "rejected, as it has no target"}], schema=schema, **table)
    mapped([{"v": 1, "f": 1}], schema=schema, **table)
    assert mapped([{"v": 1, "f": "a"}], schema=schema, **table).outcomes == ["refused"]
    assert mapped([{"v": 1, "f": 0}], lift="f", **table).x == {"f": ["0"]}


def test_with_missing_zero_a_feature_may_be_absent_but_not_bad(monkeypatch):
    monkeypatch.setattr("streamci.sources.topics.reading.PATIENCE", 0)
    events = [{"v": 1, "f": 2}, {"v": 1, "g": "a"}, {"v": 1, "f": [1]}]
    rows = Topic(target="v", features=["f*g"], missing="zero").send(events).rows
    assert [(row["f"], row["g"]) for *_, row in rows] == [(2, None), (None, "a")]


def test_a_field_named_like_an_interaction_wins():
    assert mapped([{"v": 1, "og:type": "a"}], target="v", features=["og:type"]).x == {
        "og:type": ["a"]
    }


def test_the_records_own_fields():
    data = batches.batch(0, [b'{"_key": "no"}'], header="x-arm", key=b"\xff\x01")
    found = mapped(
        read_batches(data, 0, [])[0],
        target="_timestamp",
        where="not present(_headers.other)",
        key=["_key", "_headers.`x-arm`"],
    )
    assert (found.keys, found.y) == (["m/ff01/x"], [0])


def test_a_long_batch_is_cut_for_kafka():
    topic = Topic(target="v", cluster="id").send([{"v": i, "id": f"{i:900}"} for i in range(6000)])
    assert 100_000 < max(len(value) for _, value in topic.messages) < 500_000
    assert [row["y"] for *_, row in topic.rows] == list(range(6000))


def change(op, row, **more):
    source = {"connector": "postgresql", "ts_ms": 5}
    return {"before": None, "after": row, "source": source, "op": op} | more


def test_debezium_counts_inserts_and_snapshots():
    row = {"v": 1, "op": "mine"}
    events = [change(op, row) for op in "cru"] + [change("d", None, before=row), None]
    events += [{"op": "t", "source": {"connector": "postgresql"}}, {"v": 1, "op": "u"}]
    expected = ["used", "used", "update", "delete", "tombstone", "delete", "used"]
    assert mapped([*events, b"null"], target="v").outcomes == [*expected, "tombstone"]
    wrapped = [{"schema": None, "payload": each} for each in events]
    assert mapped(wrapped, target="v").outcomes == expected
    for target in "v", "after.v", "payload.after.v", "source.ts_ms - 4", "op == 'mine'":
        assert mapped(wrapped[:1], target=target).y == [1]


def test_debezium_unwrapped():
    events = [{"v": 1, "__op": op} for op in "cru"] + [{"v": 1, "__deleted": "true"}]
    assert mapped(events, target="v").outcomes == ["used", "used", "update", "delete"]
    data = batches.batch(0, [b'{"v": 1}'], header="__op").replace(b"__op\2x", b"__op\2u")
    assert mapped(read_batches(batches.sealed(data), 0, [])[0], target="v").outcomes == ["update"]


def test_connects_decimals_and_times():
    def field(name, kind, **more):
        return {"field": name, "type": "bytes", "name": kind} | more

    def packed(number):
        return b64encode(number.to_bytes(3, signed=True)).decode()

    fields = [
        field("price", "org.apache.kafka.connect.data.Decimal", parameters={"scale": "2"}),
        field("tax", "io.debezium.data.VariableScaleDecimal"),
        field("born", "io.debezium.time.Date"),
        field("at", "io.debezium.time.MicroTimestamp"),
        field("never", "org.apache.kafka.connect.data.Timestamp"),
    ]
    payload = {"price": packed(-1999), "tax": {"scale": 3, "value": packed(125)}, "born": 365}
    payload |= {"at": 7200 * 10**6, "never": 2**63 - 1}
    event = {"schema": {"type": "struct", "fields": fields}, "payload": payload}
    broken = event | {"payload": payload | {"tax": 3}}
    found = mapped([event, broken], target="price", features=["tax", "day(born)", "hour(at)"])
    assert (found.y, found.x) == (
        [-19.99],
        {"tax": [0.125], "day(born)": ["1971-01-01"], "hour(at)": [2]},
    )
    assert found.refusals[1].cause == "bad_encoding"


def test_an_event_with_fields_named_schema_and_payload_is_no_envelope():
    event = {"schema": "v2", "payload": {"v": 1}}
    assert mapped([event], target="payload.v", features=["schema"]).x == {"schema": ["v2"]}
