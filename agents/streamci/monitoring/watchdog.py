"""Says why a worker gets nowhere, and stops it if a new start would do better."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

from confluent_kafka import KafkaException

from streamci.errors import StreamciError, Unreachable
from streamci.kafka.cluster import Cluster
from streamci.kafka.connection import Connection
from streamci.kafka.faust_internals import Silence
from streamci.kafka.fetcher import Fetcher
from streamci.kafka.watch import Watch
from streamci.monitoring.progress import Progress
from streamci.notices import notice
from streamci.repartition.messages import KEY

_ROUND_SECONDS = 10
_STALL_SECONDS = 30  # longer than a cluster takes to replace a broker
_DEAF_SECONDS = 120  # longer than any of the consumer's own timeouts
_OWN_STARTS = b'{"command":{', b'{"y":[],"streamci":'


class Watchdog:
    def __init__(
        self,
        connection: Connection,
        watch: Watch,
        progress: dict[int, Progress],
        silence: Callable[[], Silence],
        fetcher: Fetcher,
    ):
        self._connection, self._watch, self._fetcher = connection, watch, fetcher
        self._progress, self._silence = progress, silence

    async def run(self) -> None:
        warned = False
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            silence = self._silence()
            for number, progress in list(self._progress.items()):
                if progress.held_seconds > _STALL_SECONDS:
                    await self._report_held(number, progress)
            stalled = [self._report(number, each) for number, each in self._progress.items()]
            if unheard := time.monotonic() - silence.since > _STALL_SECONDS:
                notice("silence", f"{silence} for {time.monotonic() - silence.since:.0f} s.")
            try:
                if unheard or any(stalled):
                    await asyncio.to_thread(self._try_a_new_client, silence)
                warned = False
            except StreamciError:
                if warned:  # once might be the moment at which the cluster came back
                    raise
                warned = True

    async def _report_held(self, number: int, progress: Progress) -> None:
        """Tell of an open transaction. Its first message shows whether a worker wrote it."""
        topic, is_ours = self._connection.topics.observations, False
        with suppress(TimeoutError):
            async with asyncio.timeout(2):
                start = progress.ends.stable if progress.ends else 0
                fetch = await self._fetcher.read((topic, number), start, is_committed=False)
            for _, key, value in islice(fetch.records, 1):
                is_ours = key == KEY or (value or b"").startswith(_OWN_STARTS)
        notice(("held", number), progress.why_held(topic, number, is_ours))

    def _report(self, number: int, progress: Progress) -> bool:
        """Whether the partition is stalled."""
        topic = self._connection.topics.observations
        if stalled := progress.stalled_seconds > _STALL_SECONDS:
            notice(
                ("stalled", number),
                f"Partition {number} of {topic} has made no progress for "
                f"{progress.stalled_seconds:.0f} s. It is {progress.doing}.{self._ailing(number)}",
            )
        return stalled

    def _ailing(self, number: int) -> str:
        """What the cluster says is amiss with the partitions that this one reads and writes."""
        if not (view := self._watch.view):
            return " No broker answers."
        text = ""
        for name, topic in view.topics.items():
            at = number % topic.partitions
            if (each := view.placements[name, at]).leader < 0:
                text += f" Partition {at} of {name} has no leader."
            elif len(each.in_sync) < len(each.replicas):
                share = f"{len(each.in_sync)} of {len(each.replicas)}"
                text += f" Partition {at} of {name} has {share} replicas in sync."
        return text

    def _try_a_new_client(self, silence: Silence) -> None:
        """Raises if Kafka refuses our login, or answers that client and not the worker's own."""
        seconds = time.monotonic() - silence.since
        try:
            cluster = Cluster(self._connection)
            if seconds < _DEAF_SECONDS:
                return
            cluster.committed(self._connection.topics.observations, 0)
            if silence.partition:
                cluster.offsets(*silence.partition)
        except Unreachable as error:
            notice("connect", f"{error} Still trying.")
        except KafkaException:
            pass
        else:
            raise StreamciError(
                f"{silence} for {seconds:.0f} s, though Kafka answers a new client. Start the "
                "worker again. Nothing is lost."
            )
