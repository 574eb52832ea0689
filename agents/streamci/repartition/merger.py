"""Holds a partition's mapped rows until all their topic's readers have passed their time.

What it releases, and in which order, follows from the partition's messages alone.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import msgspec
import orjson

from streamci.block import Block, Records, decode
from streamci.config import model_defined_by
from streamci.keys.warnings import MOST_REFUSED, refused_text
from streamci.repartition import messages
from streamci.repartition.chunks import Chunk, add_to_block
from streamci.repartition.messages import Header, Watermark, Watermarks


@dataclass(slots=True)
class _Held:
    offset: int
    header: Header
    chunk: Chunk
    released: int = 0  # So many of its rows have gone.


class Merger:
    def __init__(self, stored: dict[str, Any], position: int):
        """It goes on from a checkpoint, for which it is given the held chunks again."""
        self._held: dict[str, list[_Held]] = {}  # They are kept by model, like the watermarks.
        self._marks: defaultdict[str, dict[int, Watermark]] = defaultdict(dict)
        self._latest: dict[str, Any] = dict(stored.get("marks", {}))  # It has them by reader.
        self._awaited: dict[int, int] = dict(stored.get("held", ()))
        self._position = position
        self.handovers: dict[str, dict[str, Any]] = {}
        for marks in self._latest.values():
            self._note(msgspec.convert(marks, list[Watermark]))

    def stored(self) -> dict[str, Any]:
        """What a ledger stores of it. The held rows stay in the observation topic."""
        held = {each.offset: each.released for own in self._held.values() for each in own}
        found = {
            "marks": dict(self._latest),
            "held": sorted(map(list, (held | self._awaited).items())),
        }
        return {name: value for name, value in found.items() if value}

    def take(self, records: Records, block: Block) -> None:
        """Add the observations to the block, and the rows whose time has come."""
        start = 0
        if records and records[0][0] < self._position:
            start = int((records.places()[1] < self._position).sum())
        for index in records.find(messages.KEY):
            offset, _, value = records[index]
            if offset < self._position and offset not in self._awaited:
                continue
            try:
                message = messages.read(value or b"")
            except ValueError:  # Then it is refused, as any message with such a key is.
                continue
            decode(records, block, start, index)
            start = max(start, index + 1)
            if isinstance(message, Watermarks):
                self._advance(message, block, offset)
            else:
                held = _Held(offset, *message, self._awaited.pop(offset, 0))
                self._held.setdefault(model_defined_by(held.header.model).name, []).append(held)
        decode(records, block, start)

    def mark_of(self, model: str, first: int) -> Watermark | None:
        return self._marks[model].get(first)

    def reached(self, model: str) -> int:
        return max((each.reached for each in self._marks[model].values()), default=0)

    def positions(self, model: str) -> list[int]:
        """For each partition of its topic, the offset before which all rows have been released."""
        marks = self._marks[model].values()
        places = [(each.share, each.positions) for each in marks]
        places += [
            (e.header.share, e.header.positions) for e in reversed(self._held.get(model, []))
        ]
        found = [0] * max((each.partitions for each in marks), default=0)
        for share, positions in places if not self._awaited else ():
            for number, position in zip(share.of(len(found)), positions, strict=False):
                found[number] = position
        return found

    def watermark(self, model: str, without: int = -1) -> float:
        """The time that all its readers have passed, but for the one with that first partition."""
        marks = self._marks[model]
        readers = max((min(e.share.step, e.partitions) for e in marks.values()), default=1)
        if readers <= 1:
            return math.inf
        return min(marks[e].time if e in marks else -1 for e in range(readers) if e != without)

    def _note(self, marks: list[Watermark]) -> None:
        for mark in marks:
            for model in mark.events:
                self._marks[model][mark.share.first] = mark

    def _advance(self, message: Watermarks, block: Block, offset: int) -> None:
        self._latest[str(message.reader)] = orjson.loads(msgspec.json.encode(message.marks))
        self._note(message.marks)
        self.handovers |= message.handovers
        for mark in message.marks:
            for model in [each for each in mark.events if each in self._held]:
                # Rows must not wait for a model that is not being read, or has been removed.
                time = math.inf if mark.is_paused else self.watermark(model)
                self._release(model, time, block, offset)

    def _release(self, model: str, time: float, block: Block, offset: int) -> None:
        parts, warning = [], None
        for each in sorted(self._held[model], key=lambda each: each.header.share.first):
            order, header = each.chunk.order, each.header
            if each.released < len(order) and order[each.released] <= time:
                warning = self.refusals_of(model) if warning is None else warning
                said = {"model": header.model, "references": header.references, "refused": warning}
                stop = int(order.searchsorted(time, "right"))
                parts.append((each.chunk, orjson.dumps(said), each.released, stop))
                each.released = stop
        if parts:
            add_to_block(block, parts, offset)
        self._held[model] = [e for e in self._held[model] if e.released < len(e.chunk.order)]
        if not self._held[model]:
            del self._held[model]

    def refusals_of(self, model: str, what: str = "the model's events") -> str:
        """A warning, if its readers have refused too many."""
        used, refused = 0, Counter[str]()
        for mark in self._marks[model].values():
            used += mark.events[model][0]
            refused.update(mark.events[model][1])
        if (share := refused.total() / (used + refused.total() or 1)) <= MOST_REFUSED:
            return ""
        cause = max(sorted(refused), key=refused.__getitem__)
        return refused_text(f"{share:.0%} of {what}", cause)


def first_needed(position: int, stored: dict[str, Any]) -> int:
    """The offset from which a partition must be read again, to go on from this checkpoint."""
    return min([position, *(offset for offset, _ in stored.get("held", ()))])
