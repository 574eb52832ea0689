"""Events that Confluent's serializers wrote, through a real schema registry."""

import struct
import time
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import orjson
import pytest
import statsmodels.formula.api as smf
from confluent_kafka.schema_registry import Schema, SchemaReference

from streamci.formats.decoder import Decoder
from streamci.formats.registry import Registry
from streamci.study.tables import flights
from tests.events import mapped, with_headers
from tests.kafka.harness import streamci, until
from tests.kafka.identity import PASSWORD, certify
from tests.kafka.registry import Door
from tests.kafka.source import Source

pytestmark = pytest.mark.xdist_group("registry")


def record(name, **fields):
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


MINUTES = ["null", "double"]
AVRO = record(
    "Flight",
    aircraft=record("Aircraft", tail=["null", "string"]),
    route=record("Route", origin="string", miles="long"),
    delay=record("Delay", leaving=MINUTES, arriving=MINUTES),
    carrier="string",
)
PROTOBUF = """
message Aircraft { optional string tail = 1; }
message Flight {
  message Route { string origin = 1; int64 miles = 2; }
  message Delay { optional double leaving = 1; optional double arriving = 2; }
  Aircraft aircraft = 1; Route route = 2; Delay delay = 3; string carrier = 4;
}"""
MODEL = {
    "where": "carrier in ['UA', 'AA', 'DL', 'B6'] and present(delay.arriving)",
    "key": "carrier",
    "target": "delay.arriving",
    "features": "delay.leaving*route.origin,log(route.miles)",
}


@pytest.mark.parametrize("step", [20, pytest.param(1, marks=pytest.mark.slow)])
def test_flights_give_what_the_file_and_statsmodels_give(app, registry, tmp_path, step):
    table = flights()[::step]
    events = [
        {
            "aircraft": {"tail": row.tailnum},
            "route": {"origin": row.origin, "miles": row.distance},
            "delay": {"leaving": row.dep_delay, "arriving": row.arr_delay},
            "carrier": row.carrier,
        }
        for row in table.astype(object).where(table.notna(), None).itertuples()
    ]
    sources = {name: Source(app, name) for name in ("json", "schema", "avro", "protobuf")}
    writers = {
        "json": orjson.dumps,
        "schema": registry.json(sources["schema"].name, {"type": "object"}),
        "avro": registry.avro(sources["avro"].name, AVRO),
        "protobuf": registry.protobuf(sources["protobuf"].name, "Flight", {"f.proto": PROTOBUF}),
    }
    config = f'schema_registry = "{registry.url}"\n'
    for name, source in sources.items():
        source.send((each["aircraft"]["tail"], writers[name](each)) for each in events)
        settings = MODEL | {"features": MODEL["features"].split(",")}
        settings |= {"name": name, "topic": source.name, "reference.'route.origin'": "JFK"}
        config += "[[model]]\n" + "".join(f"{k} = {v!r}\n" for k, v in settings.items())
    app.configure(config)
    app.worker()

    (file := tmp_path / "flights.jsonl").write_bytes(b"\n".join(map(orjson.dumps, events)))
    flags = [word for name, value in MODEL.items() for word in (f"--{name}", value)]
    run = streamci("fit", file, *flags, "--reference", "route.origin=JFK", "--json", check=True)
    from_file = {update["key"]: update for update in map(orjson.loads, run.stdout.splitlines())}
    for source in sources.values():
        source.settle(300)
    updates = app.latest()
    assert len(updates) == 16 and not app.dead_letters()

    formula = "arr_delay ~ dep_delay * C(origin, Treatment('JFK')) + np.log(distance)"
    for carrier in from_file:
        offline = smf.ols(formula, table[table.carrier == carrier]).fit()
        for update in (from_file[carrier], *(updates[f"{name}/{carrier}"] for name in sources)):
            estimates = {each["name"]: each["estimate"] for each in update["coefficients"]}
            assert update["n"] == offline.nobs and update["status"] == "ok"
            assert np.sort([*estimates.values()]) == pytest.approx(np.sort(offline.params), 1e-8)
            assert estimates["delay.leaving"] == pytest.approx(offline.params["dep_delay"], 1e-8)


@pytest.fixture
def decoder(registry):
    return Decoder(Registry(schema_registry=registry.url), "sales")


def test_avro_evolves_and_has_decimals_times_and_references(registry, decoder):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    moment = {"type": "long", "logicalType": "timestamp-micros"}
    tier = {"type": "enum", "name": "Tier", "symbols": ["free", "paid"]}
    registry.client.register_schema("tier", Schema(orjson.dumps(tier).decode(), "AVRO"))
    old = registry.avro("sales", record("Sale", price="int", at="string"))
    text = orjson.dumps(record("Sale", at=moment, tier="Tier", price=["null", money])).decode()
    new = registry.avro("sales", Schema(text, "AVRO", [SchemaReference("Tier", "tier", 1)]))
    sale = {"at": datetime(2026, 3, 1, 17, 5, tzinfo=UTC), "tier": "paid"}
    values = [
        old({"price": 3, "at": "2026-03-01T09:00:00+01:00"}),
        new(sale | {"price": Decimal("-12.34")}),
        new(sale | {"price": None}),
        new(sale | {"price": Decimal(1)})[:-1],
        b"\0\0\7\0\0unknown",
    ]
    features = ["hour(at)", "tier if present(tier) else 'none'"]
    found = mapped(values, decoder, target="price", features=features)
    assert (found.y, *found.x.values()) == ([3, -12.34], [8, 17], ["none", "paid"])
    causes = [found.refusals[row].cause for row in (2, 3, 4)]
    assert causes == ["missing_value", "bad_encoding", "bad_encoding"]


def test_protobuf_has_defaults_times_maps_and_imports(registry, decoder):
    files = {
        "tier.proto": "enum Tier { FREE = 0; PAID = 1; }",
        "sale.proto": """
            import "tier.proto";
            import "google/protobuf/timestamp.proto";
            message Other { int32 a = 1; }
            message Shop { message Sale {
              google.protobuf.Timestamp at = 1; Tier tier = 2; double price = 3;
              map<string, int64> counts = 4; repeated string tags = 5;
            } }""",
    }
    write = registry.protobuf("proto-sales", "Shop.Sale", files)
    sale = {"at": "2026-03-01T17:05:00Z", "counts": {"a b": 4}, "tags": ["x", "y"]}
    values = [write(sale), write(sale | {"tier": "PAID", "price": 2.5}), write({"price": 1})]
    features = ["hour(at)", "tier", "counts.`a b`", "tags[1]"]
    found = mapped(values, decoder, target="price", features=features)
    assert (found.y, *found.x.values()) == ([0, 2.5], [17, 17], ["FREE", "PAID"], [4, 4], ["y"] * 2)
    assert found.refusals[2].field == "at"


def test_avro_events_of_several_types_in_one_topic(registry, decoder):
    kinds = {
        "shop.Sale": record("shop.Sale", v="double"),
        "shop.Visit": record("shop.Visit", v="int"),
    }
    for name, kind in kinds.items():
        registry.client.register_schema(name, Schema(orjson.dumps(kind).decode(), "AVRO"))
    union = Schema(
        orjson.dumps([*kinds]).decode(), "AVRO", [SchemaReference(e, e, 1) for e in kinds]
    )
    write = registry.avro("mixed", union)
    values = [write(("shop.Sale", {"v": 2.5})), write(("shop.Visit", {"v": 3}))]
    assert mapped(values, decoder, target="v").y == [2.5, 3]


def test_a_nested_message_after_a_map_as_pythons_serializer_counts_it(registry, decoder):
    text = """message Outer { map<string, string> tags = 1;
        message Refund { double v = 1; double fee = 2; }
        message Sale { double fee = 1; double v = 2; } }"""
    writers = [registry.protobuf(e, f"Outer.{e}", {"o.proto": text}) for e in ("Refund", "Sale")]
    assert (
        mapped([each({"v": 100, "fee": 3}) for each in writers], decoder, target="v").y == [100] * 2
    )


def test_apicurios_own_ids(registry, decoder):
    """The registry is real, and the framing is made by hand as its Java serializers make it."""
    schema = record("Sale", v="double", tax="double")
    ids = [registry.create(name, schema) for name in ("first", "second")][1]
    assert ids["globalId"] != ids["contentId"]
    body, text = struct.pack("<dd", 100, 7), b'{"v": 100, "tax": 7}'
    events = [(b"\0" + ids["globalId"].to_bytes(8) + body, {})]
    for name in "globalId", "contentId":
        events += [(e, {f"apicurio.value.{name}": ids[name].to_bytes(8)}) for e in (body, text)]
    number = registry.create("proto", 'syntax = "proto3"; message A {} message B { double v = 1; }')
    named = {"apicurio.value.globalId": number["globalId"].to_bytes(8)}
    events.append((b"\t" + body[:8], named | {"apicurio.value.msgType": b"com.shop.Proto$B"}))
    events.append((b"\0" + (99_999).to_bytes(8) + body, {}))
    found = mapped(with_headers(*events), decoder, target="v")
    assert found.y == [100] * 6 and "no schema 99999" in found.refusals[6].detail


@pytest.mark.slow
def test_a_registry_that_is_down_or_refuses_us_makes_the_worker_wait(app, source, registry):
    folder = app.folder
    authority = certify(folder, "authority")
    (password := folder / "password").write_text("wrong-staple")
    write = registry.avro(source.name, record("Sale", amount="double"))
    source.send([write({"amount": n}) for n in range(100)])
    worker = app.worker("--topic", source.name, "--target", "amount")
    assert "--schema-registry" in worker.last_words()

    with closing(Door(registry, certify(folder, "door", authority), f"ada:{PASSWORD}")) as door:
        flags = "--schema-registry", door.url, "--registry-ca-file", authority
        flags += "--registry-username", "ada", "--registry-password-file", password
        worker.start(*flags)
        until(lambda: "refuses our login" in worker.log(), describe=worker.log)
        password.write_text(PASSWORD)
        source.settle()
        assert f"{source.name}: Avro." in streamci("peek", source.name, *app.flags, *flags).stdout

        door.status = 404  # of a proxy, which says nothing of the schema
        write = registry.avro(source.name, record("Sale", amount="float"))
        source.send([write({"amount": n}) for n in range(50)])
        for door.status in (404, 503, 0):
            app.send([("other", {"y": 1})])
            app.settle()
        assert sum(worker.metric("streamci_source_lag_messages")) == 50
        door.status = None
        source.settle()
    assert {k: update["n"] for k, update in app.latest().items()} == {source.name: 150, "other": 3}
    assert not app.dead_letters() and "staple" not in worker.log()


@pytest.mark.slow
def test_a_key_does_not_expire_while_its_events_wait_for_the_registry(app, source, registry):
    with closing(Door(registry)) as door:
        app.configure(
            f'schema_registry = "{door.url}"\n[[model]]\nname = "m"\ntopic = "{source.name}"\n'
            'target = "amount"\nkey = "shop"\nexpire_after = "2s"'
        )
        door.status = 503
        write = registry.avro(source.name, record("Sale", amount="double", shop="string"))
        source.send([{"amount": 1, "shop": "first"}])
        worker = app.worker()
        source.settle()
        source.send([write({"amount": 1, "shop": "busy"})])
        app.send([("m/busy", {"y": 1}), ("m/idle", {"y": 1})])
        app.settle()
        time.sleep(5)
        assert app.states().keys() >= {b"m/busy", b"m/idle"}, worker.log()
        door.status = None
        until(lambda: not app.states(), describe=worker.log)
    assert max(update["n"] for update in app.updates() if update["key"] == "m/busy") == 2
