"""Mutated input for each compiled parser: python -m tests.fuzz TARGET SECONDS [FIRST_SEED]

`make fuzz` runs this under AddressSanitizer. Each seed gives the same inputs every time.
"""

import random
import struct
import sys
import time
import zlib
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np
import orjson
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from core import Iterates, Model, StateError, _kernel
from streamci.block import Block, Records, by_key, decode, decoder
from streamci.block.coded import Coded
from streamci.block.messages import mend
from streamci.config import Config, ModelConfig, config_from
from streamci.formats import rfc3339
from streamci.kafka.batches import read_batches
from streamci.keys.state import KeyState
from streamci.keys.updates import report
from streamci.repartition.messages import (
    KEY,
    Rows,
    Share,
    Watermark,
    Watermarks,
    write_chunks,
    write_watermarks,
)
from streamci.units.batch import Batch
from streamci.units.local import LocalStage
from tests import batches, streams
from tests.agents.formats import cases
from tests.agents.formats.avro_cases import AvroCase
from tests.agents.formats.protobuf_cases import ProtobufCase
from tests.events import mapped
from tests.experiments import SHOP
from tests.observations import apply, replay

PIECES = b"\0", b"\xff" * 4, b"\x7f\xff\xff\xff", b"\x80" * 9, b"\1", b"NaN", b"1e999", b"\\u0000"
PIECES += b"[", b"]", b"{", b"}", b",", b'"', b"[]", b"{}", b'"x":', b'"y":[', b'"weight":', b"null"
STATES = sorted(Path(__file__).parent.glob("fixtures/*/*.bin"))
STREAMS, TIME = list(config_from({"experiment": [SHOP]}).models), b"2028-02-29T23:59:59.123+01:00"


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice((0, 1, 1, 1, 2, 5))):
        at, other = (rng.randrange(len(data) + 1) for _ in range(2))
        piece = rng.choice((rng.choice(PIECES), rng.randbytes(1), data[other : other + 20], b""))
        data[at : at + rng.choice((0, len(piece), len(piece), rng.randrange(20)))] = piece
    return bytes(data)


def record_batches(rng):
    """Most get a right length and checksum again, or nothing behind those would be reached."""
    parts, offset = [], 0
    for _ in range(rng.randrange(1, 4)):
        values = [rng.choice((None, b"", b"ab" * 90)) for _ in range(rng.randrange(1, 5))]
        if rng.random() < 0.1:
            data = mutated(rng, batches.legacy_batch(values, rng.randrange(2), rng.randrange(2)))
            data = data[:12] + zlib.crc32(data[16:]).to_bytes(4) + data[16:]
        else:
            options = {"codec": rng.choice((0, 0, 0, 1, 2, 3, 4)), "producer": rng.randrange(-1, 2)}
            flags = batches.CONTROL * (rng.random() < 0.2)
            data = mutated(rng, batches.batch(offset, values, flags=flags, **options))
            data = batches.sealed(data)
        if rng.random() < 0.9:
            data = data[:8] + max(0, len(data) - 12).to_bytes(4) + data[12:]
        parts.append(data)
        offset += len(values)
    start, aborted = rng.randrange(3), [(rng.randrange(2), rng.randrange(5))]
    budget = rng.choice([1, 200, 1 << 30])
    records, position, *_ = read_batches(b"".join(parts), start, aborted, budget)
    assert position >= start and all(offset >= start for offset, _, _ in records)


def observations(rng):
    """On to the models, with orjson as the judge of what is JSON."""
    sent = [(key, value and mutated(rng, value)) for key, value in streams.stream(rng, 100)]
    block, cut, not_json = Block([("x", "a"), ("x", 1, 0), ("other",)]), rng.randrange(100), set()
    records = [(offset, *each) for offset, each in enumerate(sent)]
    decode(Records(records[:cut]), block)
    decode(Records(records[cut:]), block)
    for row in range(block.rows):
        block.row(row)
    for group in by_key(block):
        key = (group.key or b"").decode(errors="replace")
        state = KeyState(key, streams.CONFIG.model_for(key))
        for run in group.runs():
            state.apply(run)
        refused = group.pop_refused()
        assert all(each.value == sent[each.offset][1] for each in refused)
        not_json |= {each.offset for each in refused if each.refusals[0].cause == "bad_json"}
    assert not_json == {offset for offset, _, value in records if not _is_json(value or b"")}


def events(rng):
    """In envelopes and with headers, through expressions to rows."""
    row = {"v": 1.5, "k": 2**60, "user": {"id": "é", "tags": [1, {"a": None}]}, "__op": "c"}
    field = {"field": "v", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
    schema = {"type": "struct", "fields": [field | {"parameters": {"scale": "2"}}]}
    change = {"op": rng.choice("cud"), "before": None, "after": row, "source": {"connector": "x"}}
    shapes = [row, change, {"schema": schema, "payload": rng.choice((row | {"v": "AQ=="}, change))}]
    inner, counted = orjson.dumps(row).decode(), {"$count": 1, "$time": "09:00"}
    wrapped = row | {"v": {"$numberLong": "4"}, "k": {"a.B": {"long": 1}}, "user": inner}
    shapes += [[row, change, 1], inner, change | {"after": inner}, wrapped, row | {"v": counted}]
    shapes += [{"iodebeziumop": "c", "data": change}, {"user": {"all": [row, inner, [], None]}}]
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, 0, 0, 1 << 20)
    for offset in range(30):
        value = rng.choice((b"", b"", b"\0\0\0\0\1")) + orjson.dumps(rng.choice(shapes))
        name = rng.choice(("op", "__value_schema_id", "apicurio.value.globalId", "id"))
        headers = [("__op", mutated(rng, rng.choice((b'"r"', b'{"payload":"c"}')))), ("h", None)]
        headers = [*headers, (name, mutated(rng, bytes(8)))][: rng.randrange(4)]
        builder.append(offset, offset, rng.choice((None, b"\xff")), mutated(rng, value), headers)
    records = read_batches(batches.sealed(mutated(rng, builder.build())), 0, [])[0]
    features = ["user.tags[-1].a", "_headers.h", "present(_key)", "user.id", "_timestamp"]
    each = rng.choice(({}, {}, {"each": "user.all"}, {"each": "user.tags"}))
    table = {"missing": "zero"} | ({"where": "hour(v) < 30"} if rng.random() < 0.2 else {})
    text = rng.choice(("exact", "loose"))
    found = mapped(records, target="v", key="k", features=features, text=text, **each | table)
    assert found.outcomes.count("used") == len(found.y)
    assert found.outcomes.count("refused") == len(found.refusals)


def avro(rng):
    _against_the_library(rng, AvroCase(rng))


def protobuf(rng):
    _against_the_library(rng, ProtobufCase(rng))


def _against_the_library(rng, case):
    """Events of a random schema, with fastavro or Google's runtime as the judge."""
    bodies = [case.event() for _ in range(20)]
    cases.compare(rng, case, [mutated(rng, each) for each in bodies * 5])


def mapped_rows(rng):
    """Anyone who may write to the observation topic can forge what a topic's readers write."""
    model, count = ModelConfig(name="m", topic="t", target="y", cluster="u"), rng.randint(1, 9)
    numbers = np.arange(count, dtype=float)

    def texts():
        return Coded.of(rng.choices(["m/a", "m/é", "m/longer"], k=count))

    rows = Rows([numbers] * 5, texts(), {"y": numbers, "cluster": texts()})
    rows.columns["x"] = {"a": numbers, "c": texts()}
    values = [e for _, e in write_chunks(rows, model.definition, {}, (Share(), [0]), 1)] * 5
    mark = Watermark(Share(), 1, [count], 99, 99, {"m": (count, {"bad_value": 1})})
    values.append(write_watermarks(Watermarks(0, [mark])))
    sent = [(offset, KEY, mutated(rng, each)) for offset, each in enumerate(values * 2)]
    replay(Config((model,)), {0: sent})


def users(rng):
    """Forged rows for the per-user stage, forged changes for its keys, and damaged records."""
    stage, count = LocalStage(STREAMS), rng.randint(1, 80)

    def column(*choices):
        found = rng.choices(choices, k=count)
        return Coded.of(found) if isinstance(choices[0], str) else np.array(found, float)

    for stream in rng.choices(STREAMS, k=6):
        own = {
            "y": column(0, 5, -5),
            "time": column(0, 1.8e9, 1.8e9 + 5),
            "cluster": column("u", "v"),
        }
        own |= {"variant": column("control", "B")} if stream.variant else {"id": column(*range(99))}
        own |= {"exposure": column(0, 1)} if stream.exposure else {}
        rows = Rows([np.zeros(count)] * 5, column("shop/a", "shop/b"), own | {"x": {}})
        for _, message in write_chunks(rows, stream.definition, None, (Share(), [0]), 1):
            with suppress(ValueError):
                stage._batch.add(mutated(rng, message))
        if stage._batch.experiments == ["shop"]:
            stage._join()
        stage._batch = Batch()
    for key, changes in stage.experiment.accounts.settle({each: [] for each in STREAMS[1:]}, 0):
        sent = [changes.to_message(), mutated(rng, changes.to_message())]
        changes.sums, changes.step = mutated(rng, changes.sums), 1
        apply(state := KeyState(key, STREAMS[1]), [changes.to_message(), *sent][::-1])
        report(state)
    for page in list(stage.experiment.pages()):
        with suppress(ValueError):
            stage.experiment.sweep([(key, mutated(rng, e)) for key, e in page], {"shop/views": 1})
    stage.close()
    rfc3339.seconds_of(Coded.of([mutated(rng, TIME).decode(errors="replace")]).table)


def _is_json(value):
    for text in (value, mend(value)):
        with suppress(orjson.JSONDecodeError):
            orjson.loads(text)
            return True
    return False


def stored_states(rng):
    """With a right checksum. One that opens must also take rows and be read."""
    stored = rng.choice(STATES).read_bytes()
    kind = Iterates if b"SCII" in stored else Model
    body = bytearray(stored[stored.index(kind._MAGIC) : -8])
    numbers = body.index(b"}") + 1
    for _ in range(rng.randrange(3)):
        at = rng.choice((rng.randrange(numbers, len(body), 8), numbers + 8 * rng.randrange(40)))
        body[at : at + 8] = struct.pack("<d", rng.choice((0, -1, 1, 0.5, 1e9, 1e300, np.nan)))
    body = mutated(rng, body) if rng.random() < 0.3 else bytes(body)
    try:
        estimator = kind.from_bytes(body + zlib.crc32(body).to_bytes(4, "little"))
    except StateError:
        return
    X = np.random.default_rng(0).normal(size=(40, estimator._width or 1))
    with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):  # of its made-up numbers
        if kind is Iterates:
            estimator.update(X)
        else:  # Cells take only 0 and 1, and a window takes only rows of about its own time.
            X, y = (X > 0) * 1.0 if rng.random() < 0.5 else X, X.sum(axis=1) > 0
            ids = np.arange(40) if estimator.settings.covariance == "cluster" else None
            estimator.update(X, y, cluster=ids, time=1.8e9 + 1450 + 5 * np.arange(40))
        estimator.result()
        if kind is Model:
            estimator.gate([1], worse="higher")


TARGETS = {
    each.__name__: each
    for each in (
        record_batches,
        observations,
        events,
        avro,
        protobuf,
        mapped_rows,
        users,
        stored_states,
    )
}

if __name__ == "__main__":
    name, seconds, first = sys.argv[1], float(sys.argv[2]), int([*sys.argv, 0][3])
    for module in (decoder, _kernel.newton):
        assert b"__asan_init" in Path(module.__file__).read_bytes(), "run it by `make fuzz`"
    with Path(f"build/fuzz/{name}.seed").open("w") as latest:  # a sanitizer leaves no time to tell
        for seed in count(first):
            latest.seek(0)
            print(seed, file=latest, flush=True)
            TARGETS[name](random.Random(seed))
            if time.process_time() > seconds:
                break
    print(f"{name}: nothing found with seeds {first} to {seed}, in {seconds:g} s of processor time")
