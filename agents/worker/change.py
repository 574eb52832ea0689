"""One Kafka key between loading and storing: its state, and its dead letters."""

from collections.abc import Iterator

import orjson

from agents.keys import messages
from agents.keys.dead_letters import dead_letter
from agents.keys.messages import Cause, Refusal
from agents.keys.state import KeyState
from agents.worker.inbox import Waiting

_PARSED_AT_ONCE = 64 << 10  # bytes: about what stays in the processor's cache


class Change:
    def __init__(self, key: bytes | None, partition: int):
        self.key, self._partition = key, partition
        self.letters: list[tuple[Cause, bytes]] = []
        self.name: str | None = None  # None if the key cannot name a model
        self.state: KeyState | None = None
        try:
            self.name = messages.read_key(key)
        except Refusal as refusal:
            self._bad_key = Refusal(refusal.cause, refusal.detail)

    def load(self, state: KeyState, stored: bytes | None) -> None:
        self.state, self.stored, self._offset = state, stored, state.offset

    @property
    def had_effect(self) -> bool:
        return self.state is not None and self.state.offset != self._offset

    def apply(self, records: Waiting) -> Iterator[int]:
        """In steps, so that other tasks can have a turn. Each yields its dead letters' bytes."""
        values, offsets = records[::2], records[1::2]
        texts = values if all(values) else [value or b"" for value in values]
        step = 1 + _PARSED_AT_ONCE // (1 + max(map(len, texts), default=0))
        for start in range(0, len(texts), step):
            part, size = slice(start, start + step), 0
            if self.state is None:
                refused = {i: [self._bad_key] for i in range(len(texts[part]))}
            else:
                refused = self.state.apply(messages.parse_all(texts[part]), offsets[part])
            for i, refusals in refused.items():
                source = {"partition": self._partition, "offset": offsets[start + i]}
                letter = orjson.dumps(dead_letter(self.key, values[start + i], source, refusals))
                # A copy, as orjson's bytes can hold on to a much larger buffer.
                self.letters.append((refusals[0].cause, bytes(memoryview(letter))))
                size += len(letter)
            yield size
