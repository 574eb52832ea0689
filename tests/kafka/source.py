"""A topic that was there before the worker."""

from collections import defaultdict

from confluent_kafka.admin import NewPartitions

from tests.kafka.harness import answer, until
from tests.observations import as_bytes, mapped_rows


class Source:
    def __init__(self, app, name="events", partitions=3, **settings):
        self.app, self.name = app, f"shop.{app.connection.app_id}.{name}"
        settings = {name.replace("_", "."): value for name, value in settings.items()}
        self.partitions = app.cluster.ensure(self.name, partitions, settings).partitions

    def send(self, events, **record):
        """Each is keyed by its user, unless it is a pair of a key and a value."""
        producer = record.pop("producer", self.app.producer)
        for event in events:
            key, value = event if isinstance(event, tuple) else (_user_of(event), event)
            while len(producer) > 50_000:
                producer.poll(0.05)
            producer.produce(self.name, as_bytes(value), key, **record)
        assert producer.flush(300) == 0

    def add_partition(self):
        self.partitions += 1

        def grown():
            self.app.admin.create_partitions([NewPartitions(self.name, self.partitions)])
            found = self.app.producer.list_topics(self.name, 30).topics[self.name]
            return len(found.partitions) == self.partitions

        until(lambda: answer(grown))

    def settle(self, seconds=90):
        """Wait until every model's rows from all that was sent are applied."""
        self.app.settle(seconds, self.name, self.partitions)
        self.app.settle(seconds)

    def rows(self):
        """Each key's mapped rows, in the order in which they were written."""
        found = defaultdict(list)
        for record in self.app.read(self.app.topics.observations):
            for key, row in mapped_rows(record.key(), record.value()):
                found[key].append(row)
        return found

    def mapped(self):
        """For each key, the partition and offset of the event behind each of its rows."""
        rows = self.rows().items()
        return {key: [(row["partition"], row["offset"]) for row in own] for key, own in rows}


def _user_of(event):
    return str(event["user"]["id"]) if isinstance(event, dict) and "user" in event else None
