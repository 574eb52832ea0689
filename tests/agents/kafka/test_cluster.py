"""Creating a topic where the broker has a policy, which Apache Kafka has only with a plug-in."""

import pytest
from confluent_kafka import KafkaError

from streamci.errors import StreamciError
from streamci.kafka import topics
from streamci.kafka.cluster import Cluster, Topic
from streamci.kafka.connection import Connection


class Managed(Cluster):
    def __init__(self, refused, code=KafkaError.POLICY_VIOLATION):
        self.connection, self._refused, self._code = Connection(), refused, code
        self.made = {}

    def _try(self, new):
        if refused := new.config.keys() & self._refused:
            return KafkaError(self._code, f"You cannot set {min(refused)}.")
        self.made[new.topic] = dict(new.config)
        return None

    def describe(self, name):
        return Topic("id", 8) if name in self.made else None

    def copies(self, name):
        return 3 if name in self.made else None

    def lacks(self, name, needed):
        return []

    def settings(self, name):
        return self.made[name]


@pytest.mark.parametrize("code", [KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG])
@pytest.mark.parametrize(
    ("refused", "kept"),
    [
        ({"segment.bytes"}, {"cleanup.policy", "max.message.bytes", "segment.ms"}),
        ({"segment.bytes", "segment.ms"}, {"cleanup.policy", "max.message.bytes"}),
        ({"segment.bytes", "segment.ms", "max.message.bytes"}, {"cleanup.policy"}),
    ],
)
def test_optional_settings_are_given_up(caplog, code, refused, kept):
    cluster = Managed(refused, code)
    topics.prepare(cluster)
    assert len(cluster.made) == 5 and cluster.made["streamci.changelog"].keys() == kept
    assert "took streamci.changelog only without our segment.bytes" in caplog.text


def test_compaction_is_never_given_up():
    with pytest.raises(StreamciError, match=r"streamci.changelog.*cannot set cleanup.policy"):
        topics.prepare(Managed({"cleanup.policy"}))
