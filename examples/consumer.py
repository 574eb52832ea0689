"""Print each interval that can be trusted: python examples/consumer.py BROKER TOPIC"""

import json
import sys
from contextlib import closing, suppress

from confluent_kafka import Consumer

broker, topic = sys.argv[1:]
consumer = Consumer(
    {
        "bootstrap.servers": broker,
        "group.id": f"{topic}-example",
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,  # `latest` is only in memory, so each run reads it all again
        "isolation.level": "read_committed",  # or you would see checkpoints that were aborted
    }
)
consumer.subscribe([topic])
latest = {}  # by key and input partition, as offsets of different partitions do not compare

with closing(consumer), suppress(KeyboardInterrupt):
    while True:
        if (message := consumer.poll(0.5)) is None:
            continue
        if message.error():
            print(message.error().str(), file=sys.stderr)
            continue
        update = json.loads(message.value())
        key, source = update["key"], update["source"]
        last = latest.get((key, source["partition"]))
        # An equal offset can bring a new status, as when a key turns out to be split.
        if last and (update == last or source["offset"] < last["source"]["offset"]):
            continue
        latest[key, source["partition"]] = update
        if update["status"] == "ok":  # any other, known or not, means "do not act"
            for each in update["coefficients"]:
                if each["status"] == "ok":
                    interval = f"{each['lower']:.4g} to {each['upper']:.4g}"
                    print(f"{key!r} n={update['n']} {each['name']!r}: {interval}", flush=True)
