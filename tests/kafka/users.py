"""An experiment's two topics, which are filled bit by bit, and the check of its keys."""

from tests import experiments
from tests.kafka.source import Source


class Users:
    def __init__(self, app, seed):
        self.app, self._events, self._share = app, experiments.history(seed, users=1500), 0
        self._topics = [Source(app, name, 2) for name in ("assignments", "tracks")]

    def config(self, is_whole=True):
        assignments, tracks = (each.name for each in self._topics)
        metrics = [each | {"topic": tracks} for each in experiments.METRICS[not is_whole :]]
        return experiments.as_toml(experiments.SHOP | {"topic": assignments, "metric": metrics})

    def send(self, share):
        """Up to this share of each topic's events."""
        for topic, events in zip(self._topics, self._events, strict=True):
            start, end = (round(each * len(events)) for each in (self._share, share))
            topic.send((each.get("id"), each) for each in events[start:end])
        self._share = share

    def check(self):
        for topic in self._topics:
            self.app.settle(300, topic.name, topic.partitions)
        self.app.settle(300, self.app.connection.stage_topics.units)
        self.app.settle(300)
        experiments.check(self.app.latest(), *self._events)
        return "{} assignments and {} tracks".format(*map(len, self._events))
