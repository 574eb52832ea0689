"""Writes all that one partition's checkpoint produces in one Kafka transaction."""

import asyncio
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamci import limits
from streamci.errors import Interrupted, StreamciError
from streamci.kafka import rights
from streamci.kafka.brokers import Brokers, Lease

T = TypeVar("T")
BY_KEY = -1  # In place of a partition, this lets the key's hash choose one.
PATIENCE = 30  # A checkpoint waits so many seconds for each answer from Kafka.
_SHORT_PATIENCE = 4  # It waits only so many seconds once a new producer might do better.
_REJECTIONS = {
    KafkaError.MSG_SIZE_TOO_LARGE: f"Set max.message.bytes={limits.KAFKA_MESSAGE_BYTES} on it",
    KafkaError.RECORD_LIST_TOO_LARGE: "Raise its segment.bytes",
    KafkaError.INVALID_RECORD: "Check its settings",
    KafkaError.INVALID_TIMESTAMP: "Check its timestamp settings and this machine's clock",
}


class Writer:
    def __init__(self, brokers: Brokers, partition: int, topics: list[str]):
        self._app_id, self._topics = brokers.connection.app_id, topics
        self._partition, self._lease = partition, Lease(brokers)
        self._thread = ThreadPoolExecutor(1)
        self._written: set[str] = set()  # the topics of the open transaction

    async def fence(self) -> None:
        """Shut out every earlier owner, and settle any transaction that it left open."""
        settings = {
            # Whoever last claimed this ID owns the partition: Kafka refuses all the others.
            "transactional.id": f"{self._app_id}-{self._partition}",
            "transaction.timeout.ms": 600_000,
            "message.timeout.ms": PATIENCE * 1000,
            "queue.buffering.max.kbytes": limits.KAFKA_MESSAGE_BYTES // 1024 + 1,
            "batch.size": 512 << 10,
            "linger.ms": 100,  # the commit does not wait for it
            "retry.backoff.ms": 20,
            "partitioner": "murmur2_random",  # Java's producers and `send` use it too.
        }
        self._producer = await self._call(lambda: Producer(self._lease.settings(settings)))
        await self._call(self._producer.init_transactions, PATIENCE)
        for topic in self._topics:  # Otherwise the first message to each would wait a second.
            await self._call(self._producer.list_topics, topic, PATIENCE)

    def begin(self) -> None:
        self._written.clear()
        self._producer.begin_transaction()

    async def send(
        self,
        topic: str,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        on_delivery: Callable[[KafkaError | None, Message], None] | None = None,
    ) -> None:
        self._written.add(topic)
        deadline = None
        while True:
            try:
                return self._producer.produce(topic, value, key, partition, on_delivery)
            except BufferError:
                deadline = deadline or _Deadline(self._lease)
                deadline.check()
                await asyncio.sleep(0.005)
                self._producer.poll(0)
            except KafkaException as error:
                if error.args[0].code() == KafkaError._STATE:
                    await self._call(self._producer.begin_transaction)  # fails, and says why
                raise self._fault(error.args[0]) from None

    async def commit(self, key: bytes, values: dict[str, bytes]) -> dict[str, int]:
        """End with a record in each of these changelogs, and return the offsets after them."""
        # No other record has a callback: each would wait its turn for the interpreter's lock.
        receipts: list[Message] = []
        for topic, value in values.items():
            await self.send(topic, self._partition, key, value, lambda _, at: receipts.append(at))
        await self._call(self._producer.commit_transaction, PATIENCE)
        return {each.topic() or "": (each.offset() or 0) + 1 for each in receipts}

    def close(self) -> None:
        """The next owner aborts a transaction that is still open."""

        def close(producers: list[Producer]) -> None:
            with suppress(KafkaException):
                producers.pop().purge(blocking=False)

        # Dropping a producer blocks, so the thread must hold the last reference.
        if "_producer" in self.__dict__:
            self._thread.submit(close, [self.__dict__.pop("_producer")])
        self._thread.shutdown(wait=False)

    async def _call(self, call: Callable[..., T], *arguments: object) -> T:
        deadline = _Deadline(self._lease)
        running = asyncio.get_running_loop().run_in_executor(self._thread, call, *arguments)
        try:
            while not (await asyncio.wait([running], timeout=0.25))[0]:
                deadline.check()
            return running.result()
        except KafkaException as error:
            raise self._fault(error.args[0]) from None
        finally:
            running.cancel()

    def _fault(self, error: KafkaError) -> Exception:
        code, text = error.code(), error.str()
        named = [name for name in self._topics if re.search(rf"[ \"]{re.escape(name)}[ \"]", text)]
        topic = " or ".join(named or sorted(self._written))
        rights.check(code, self._app_id, "Write", topic)
        if code in (KafkaError._FATAL, KafkaError._FENCED):
            return Interrupted("another worker has claimed it, or Kafka ended its transaction")
        if code == KafkaError._INVALID_ARG:
            return StreamciError(f"The settings in [kafka] do not suit a transaction: {text}")
        if code == KafkaError.INVALID_TRANSACTION_TIMEOUT:
            return StreamciError(
                "Kafka allows no transaction as long as ours. Raise its transaction.max.timeout.ms,"
                " or set a transaction.timeout.ms below that in [kafka]."
            )
        if code not in _REJECTIONS:
            return Interrupted(text)
        return StreamciError(
            f"Kafka rejected a write to {topic} ({KafkaError(code).str()}). "
            f"{_REJECTIONS[code]}, and start the worker again. Nothing is lost."
        )


class _Deadline:
    """The end of one wait on the producer. It comes sooner if the producer's lease lapses."""

    def __init__(self, lease: Lease):
        self._lease = lease
        self._due = time.monotonic() + PATIENCE + 5  # librdkafka can overrun its own timeout.

    def check(self) -> None:
        now, lapse = time.monotonic(), self._lease.lapse
        if lapse:
            self._due = min(self._due, now + _SHORT_PATIENCE)
        if now > self._due:
            raise Interrupted(lapse or "Kafka does not answer")
