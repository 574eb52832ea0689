"""One peer in Python, in a process of its own. It prints the time of its first record.

python -m benchmarks.python_peers NAME BROKER APP INPUT FOLDER ROWS_A_KEY MESSAGES
"""

import gc
import sys
import time
from functools import cache
from typing import Any

import numpy as np
import orjson

from core import Model

name, broker, app_id, topic, folder = sys.argv[1:6]
rows_a_key, messages = map(int, sys.argv[6:])
output = f"{app_id}.intervals"
models: dict[bytes, Model] = {}
emitted: dict[bytes, float] = {}


@cache
def first_record() -> None:
    print("start", time.time(), flush=True)


def learn(key: bytes, row: dict[str, Any]) -> tuple[bytes, bytes | None]:
    """The key's new state, and its update if one is due: once a second, and after its last row.

    The peers keep models decoded, and so only write to their stores. They need no recovery here.
    """
    first_record()
    model = models.get(key) or models.setdefault(key, Model())
    model.update(np.array([[*row["x"].values()]]), np.array([row["y"]]))
    if time.monotonic() < emitted.get(key, 0) + 1 and model.n < rows_a_key:
        return model.to_bytes(), None
    emitted[key] = time.monotonic()
    intervals = [interval._asdict() for interval in model.result().intervals]
    update = {"key": key.decode(), "n": model.n, "coefficients": intervals}
    return model.to_bytes(), orjson.dumps(update)


def limit() -> None:
    import aiokafka
    import uvloop

    async def parse_all() -> None:
        seen, loads = 0, orjson.loads
        consumer = aiokafka.AIOKafkaConsumer(
            topic, bootstrap_servers=broker, auto_offset_reset="earliest"
        )
        async with consumer:
            while seen < messages:
                for records in (await consumer.getmany(timeout_ms=100)).values():
                    first_record()
                    seen += len(records)
                    for record in records:
                        loads(record.value)
            print("end", time.time(), seen, flush=True)

    uvloop.run(parse_all())


def textbook_faust() -> None:
    import faust
    import uvloop

    async def run() -> None:
        app = faust.App(
            app_id,
            broker=f"kafka://{broker}",
            store="rocksdb://",
            datadir=folder,
            key_serializer="raw",
            value_serializer="raw",
            topic_partitions=8,
            broker_commit_interval=1,
            producer_max_batch_size=1 << 19,
            topic_disable_leader=True,
            stream_recovery_delay=0,
            web_enabled=False,
        )
        table, intervals = app.Table("models", key_type=bytes, value_type=bytes), app.topic(output)

        @app.agent(app.topic(topic))
        async def observe(stream: Any) -> None:
            async for key, value in stream.items():
                table[key], update = learn(key, orjson.loads(value))
                if update:
                    await intervals.send(key=key, value=update)

        await app.start()
        await app.wait_until_stopped()

    uvloop.run(run())


def quix_streams() -> None:
    from quixstreams import Application

    def observe(row: Any, key: bytes, _time: int, _headers: Any, state: Any) -> bytes | None:
        stored, update = learn(key, row)
        state.set_bytes("model", stored)
        return update

    app = Application(
        broker,
        consumer_group=app_id,
        auto_offset_reset="earliest",
        state_dir=folder,
        commit_interval=1,
        loglevel="ERROR",
    )
    rows = app.dataframe(app.topic(topic, value_deserializer="json"))
    updates = rows.apply(observe, stateful=True, metadata=True).filter(bool)
    updates.to_topic(app.topic(output, value_serializer="bytes"))
    app.run()


gc.set_threshold(1_000_000)  # as the worker does
{each.__name__: each for each in (limit, textbook_faust, quix_streams)}[name]()
