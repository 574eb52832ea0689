"""Reading an output topic from its start, for `tail` and the demo."""

from collections.abc import Iterator
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from agents.connection import Connection


def follow(
    connection: Connection, topic: str, partitions: int
) -> Iterator[tuple[list[bytes], bool]]:
    """A few times a second: new values, and whether every partition's end has been reached."""
    settings = connection.for_librdkafka() | {
        "group.id": f"{connection.app_id}-tail",  # required, though never joined
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "auto.offset.reset": "earliest",
        "fetch.queue.backoff.ms": 10,
        "fetch.wait.max.ms": 100,
    }
    behind = set(range(partitions))
    with closing(Consumer(settings)) as consumer:
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in behind])
        while True:
            values = []
            for message in consumer.consume(1000, timeout=0.1):
                if (error := message.error()) is None:
                    values.append(message.value() or b"")
                elif error.code() == KafkaError._PARTITION_EOF:
                    behind -= {message.partition()}
                else:
                    raise KafkaException(error)
            yield values, not behind
