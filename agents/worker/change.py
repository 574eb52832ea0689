"""One Kafka key between loading and storing: its state, and its dead letters."""

from collections.abc import Iterator

import orjson

from agents.keys.dead_letters import dead_letter
from agents.keys.messages import Cause, Refusal, parse_all
from agents.keys.state import KeyState
from agents.worker.inbox import Waiting

# Parsed at once: about what stays in the processor's cache.
_MESSAGES, _BYTES = 512, 256 << 10


class Change:
    def __init__(
        self,
        key: bytes | None,
        partition: int,
        state: KeyState,
        stored: bytes | None,
        bad_key: Refusal | None = None,
    ):
        self.key, self.state, self.stored = key, state, stored
        self.letters: list[tuple[Cause, bytes]] = []
        self._partition, self._bad_key, self._offset = partition, bad_key, state.offset

    @property
    def had_effect(self) -> bool:
        return self.state.offset != self._offset

    def apply(self, records: Waiting) -> Iterator[int]:
        """In steps, so that other tasks can have a turn. Each yields its dead letters' bytes."""
        values, offsets = records[::2], records[1::2]
        texts = values if all(values) else [value or b"" for value in values]
        step = min(_MESSAGES, 1 + _BYTES // (1 + max(map(len, texts), default=0)))
        for start in range(0, len(texts), step):
            part, size = slice(start, start + step), 0
            parsed = [self._bad_key] * len(texts[part]) if self._bad_key else parse_all(texts[part])
            for i, refusals in self.state.apply(parsed, offsets[part]).items():
                source = {"partition": self._partition, "offset": offsets[start + i]}
                letter = orjson.dumps(dead_letter(self.key, values[start + i], source, refusals))
                # A copy, as orjson's bytes can hold on to a much larger buffer.
                self.letters.append((refusals[0].cause, bytes(memoryview(letter))))
                size += len(letter)
            yield size
