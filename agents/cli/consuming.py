"""Reading an output topic from its start, for `tail` and the demo."""

from collections.abc import Iterator
from contextlib import closing

from confluent_kafka import KafkaError, KafkaException

from agents.cluster import read_from_start
from agents.connection import Connection


def follow(
    connection: Connection, topic: str, partitions: int
) -> Iterator[tuple[list[bytes], bool]]:
    """A few times a second: new values, and whether every partition's end has been reached."""
    behind = set(range(partitions))
    with closing(read_from_start(connection, topic, partitions)) as consumer:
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
