"""Faults that a partition gets over by starting again from its last checkpoint.

Any other fault is a StreamciError, and stops the worker.
"""

from confluent_kafka import KafkaError

from agents.errors import StreamciError

_LASTING = {
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
}


class Interrupted(Exception):
    pass


def explain(error: KafkaError) -> str:
    """The text of an error that may pass. One that will not is raised."""
    if error.code() in _LASTING:
        raise StreamciError(
            f"Kafka refused a request: {error.str()}. docs/operations.md lists the rights and "
            "broker settings that the worker needs."
        )
    return str(error.str())
