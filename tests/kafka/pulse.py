"""Liveness: a steady row for each partition, watched by a plain consumer and in our updates."""

import threading
import time
from collections import defaultdict
from contextlib import closing
from itertools import pairwise

import orjson
from confluent_kafka import Consumer, Producer

from tests.kafka.harness import until

PREFIX = "pulse-"


class Pulse:
    def __init__(self, app):
        self._app, self._done = app, threading.Event()
        # For each topic and partition: when a new row's effect came, and that row's offset.
        self._arrivals = defaultdict(list)
        self._sent = {}  # when, by partition and offset
        self._topics = app.topics.intervals, app.topics.observations
        self._threads = [threading.Thread(target=self._beat, daemon=True)]
        self._threads += [
            threading.Thread(target=self._listen, args=[topic], daemon=True)
            for topic in self._topics
        ]
        for thread in self._threads:
            thread.start()

    def close(self):
        self._done.set()
        for thread in self._threads:
            thread.join()

    def flowing(self, seconds=180):
        """Wait until both have had a row that was sent after now, on every partition."""
        now = time.monotonic()

        def has_come(topic, partition):
            # The newest row arrives before its producer has been told its offset.
            recent = self._arrivals[topic, partition][-3:]
            return any(self._sent.get((partition, offset), 0) > now for _, offset in recent)

        everywhere = [(t, n) for t in self._topics for n in range(self._app.partitions)]
        until(lambda: all(has_come(*each) for each in everywhere), seconds, self._app.logs)

    def gaps(self, since):
        """Our longest pause on any partition since then, and the plain consumer's."""
        return tuple(
            max(
                later - earlier
                for partition in range(self._app.partitions)
                for (earlier, _), (later, _) in pairwise(self._arrivals[topic, partition][:])
                if later > since
            )
            for topic in self._topics
        )

    def _beat(self):
        # Not idempotent: that would wait for a frozen broker, and so hide a pause of ours.
        producer = Producer(self._app.client)

        def note(sent):
            def delivered(error, message):
                if not error:
                    self._sent[message.partition(), message.offset()] = sent

            return delivered

        while not self._done.wait(0.5):
            for number in range(self._app.partitions):
                key, on_delivery = f"{PREFIX}{number}-", note(time.monotonic())
                producer.produce(self._topics[1], b'{"y":1}', key, number, on_delivery)
            producer.poll(0)
        assert producer.flush(120) == 0

    def _listen(self, topic):
        settings = {"group.id": f"plain-{topic}", "auto.offset.reset": "earliest"}
        if topic == self._app.topics.observations:  # or our own transactions could pause it too
            settings["isolation.level"] = "read_uncommitted"
        until(lambda: topic in self._app.admin.list_topics(timeout=60).topics, 180)
        with closing(Consumer(self._app.client | settings)) as consumer:
            consumer.subscribe([topic])
            while not self._done.is_set():
                for message in consumer.consume(10_000, 0.1):
                    if not message.error() and (message.key() or b"").startswith(PREFIX.encode()):
                        source = orjson.loads(message.value()).get("source")
                        offset = source["offset"] if source else message.offset()
                        arrivals = self._arrivals[topic, message.partition()]
                        if not arrivals or offset > arrivals[-1][1]:
                            arrivals.append((time.monotonic(), offset))
