"""What one partition's scans have mapped since its last checkpoint."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import orjson

from streamci import limits
from streamci.checkpoint.checkpointer import Checkpointer
from streamci.config import REMARKS, ModelConfig, Stream
from streamci.keys.dead_letters import Letter
from streamci.repartition.messages import KEY


class Output:
    def __init__(self, partitions: int) -> None:
        self.partitions = partitions  # The observation topic has so many.
        self.events: Counter[tuple[str, str]] = Counter()  # They are counted by model and outcome.
        self.size = 0
        self.merged_size = 0  # This is of the rows that will wait for the topic's other readers.
        self._chunks: defaultdict[ModelConfig, list[tuple[int, bytes]]] = defaultdict(list)
        self._messages: list[tuple[str, bytes]] = []  # These go to their keys before any rows.
        self._letters: list[tuple[bytes | None, str, bytes]] = []

    def add_chunks(self, model: ModelConfig, chunks: Iterable[tuple[int, bytes]]) -> None:
        for partition, message in chunks:
            self._chunks[model].append((partition, message))
            self.size += len(message)
            self.merged_size += len(message) * (not isinstance(model, Stream))

    def announce(self, keys: set[str], references: dict[str, str]) -> None:
        """Tell these keys of other reference levels, though they may get no further row."""
        message = orjson.dumps({"y": [], REMARKS: {"references": references}})
        self._messages += [(key, message) for key in sorted(keys)]

    def delete(self, model: ModelConfig, keys: set[str]) -> None:
        """Take back all of a model's rows."""
        self._chunks.pop(model, None)
        self._messages += [(key, b'{"command":"delete"}') for key in sorted(keys)]

    def add_letter(self, key: bytes | None, letter: Letter) -> None:
        text = bytes(memoryview(orjson.dumps(letter)))  # orjson's can hold on to a larger buffer.
        self._letters.append((key and key[: limits.KEY_BYTES], letter["cause"], text))
        self.size += len(text)

    async def write(self, checkpointer: Checkpointer) -> None:
        checkpointer.tally.events += self.events
        for key, cause, letter in self._letters:
            await checkpointer.send_dead_letter(key, cause, letter)
        for name, message in self._messages:
            await checkpointer.send_observation(name.encode(), message)
        for model, chunks in self._chunks.items():
            is_by_user = isinstance(model, Stream)
            send = checkpointer.send_to_users if is_by_user else checkpointer.send_observation
            for partition, message in chunks:
                await send(KEY, message, partition)
