"""Writes all that one partition's checkpoint produces in one Kafka transaction."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from agents import limits
from agents.connection import Connection
from agents.errors import StreamciError
from agents.worker.faults import Interrupted, explain

_PATIENCE = 30
_REJECTIONS = {
    KafkaError.MSG_SIZE_TOO_LARGE: f"Set max.message.bytes={limits.KAFKA_MESSAGE_BYTES} on it",
    KafkaError.RECORD_LIST_TOO_LARGE: "Raise its segment.bytes",
    KafkaError.INVALID_RECORD: "Check its settings",
    KafkaError.INVALID_TIMESTAMP: "Check its timestamp settings and this machine's clock",
}


class Writer:
    def __init__(self, connection: Connection, partition: int):
        self._topics, self._partition = connection.topics, partition
        self._thread = ThreadPoolExecutor(1)
        self._producer = Producer(
            connection.for_librdkafka()
            | {
                # Whoever last claimed this ID owns the partition: Kafka refuses all the others.
                "transactional.id": f"{connection.app_id}-{partition}",
                "transaction.timeout.ms": 600_000,
                "message.timeout.ms": _PATIENCE * 1000,
                "queue.buffering.max.kbytes": limits.KAFKA_MESSAGE_BYTES // 1024 + 1,
                "batch.size": 512 << 10,
                "linger.ms": 100,  # the commit does not wait for it
                "retry.backoff.ms": 20,
            }
        )

    async def fence(self) -> None:
        """Shut out every earlier owner, and settle any transaction that it left open."""
        await self._call(self._producer.init_transactions, _PATIENCE)
        for topic in self._topics[1:]:  # or the first message to each would wait a second
            await self._call(self._producer.list_topics, topic, _PATIENCE)

    def begin(self) -> None:
        self._producer.begin_transaction()

    async def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        on_delivery: Callable[[KafkaError | None, Message], None] | None = None,
    ) -> None:
        while True:
            try:
                return self._producer.produce(topic, value, key, partition, on_delivery)
            except BufferError:
                await asyncio.sleep(0.005)
                self._producer.poll(0)
            except KafkaException as error:
                if error.args[0].code() == KafkaError._STATE:
                    await self._call(self._producer.begin_transaction)  # fails, and says why
                raise self._fault(error.args[0]) from None

    async def commit(self, key: bytes, value: bytes) -> int:
        """End with this record in the changelog, and return the offset after it."""
        # No other record has a callback: each would wait its turn for the interpreter's lock.
        receipts: list[Message] = []
        topic = self._topics.changelog
        await self.send(topic, self._partition, key, value, lambda _, sent: receipts.append(sent))
        await self._call(self._producer.commit_transaction, _PATIENCE)
        return (receipts[0].offset() or 0) + 1

    def close(self) -> None:
        """The next owner aborts a transaction that is still open."""

        def close(producers: list[Producer]) -> None:
            with suppress(KafkaException):
                producers.pop().purge(blocking=False)

        # Dropping a producer blocks, so the thread must hold the last reference.
        self._thread.submit(close, [self.__dict__.pop("_producer")])
        self._thread.shutdown(wait=False)

    async def _call(self, call: Callable[..., object], *arguments: object) -> None:
        try:
            async with asyncio.timeout(_PATIENCE + 5):  # librdkafka can overrun its own
                await asyncio.get_running_loop().run_in_executor(self._thread, call, *arguments)
        except TimeoutError:
            raise Interrupted("Kafka does not answer") from None
        except KafkaException as error:
            raise self._fault(error.args[0]) from None

    def _fault(self, error: KafkaError) -> Exception:
        if error.code() in (KafkaError._FATAL, KafkaError._FENCED):
            return Interrupted("another worker has claimed it, or Kafka ended its transaction")
        if error.code() not in _REJECTIONS:
            return Interrupted(explain(error))
        topic = next((name for name in self._topics if f" {name} " in error.str()), "a topic")
        return StreamciError(
            f"Kafka rejected a write to {topic} ({KafkaError(error.code()).str()}). "
            f"{_REJECTIONS[error.code()]}, and start the worker again. Nothing is lost."
        )
