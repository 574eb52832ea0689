"""A key refuses a row after its event was mapped, so the event's bytes are fetched again."""

import asyncio
from collections import defaultdict, deque
from collections.abc import AsyncIterator

from streamci.kafka.fetcher import Fetcher
from streamci.kafka.records import TopicPartition
from streamci.keys.dead_letters import Letter, content

_PATIENCE = 3  # A checkpoint waits so many seconds for an answer.
Keyed = tuple[bytes | None, Letter]


async def with_originals(fetcher: Fetcher, letters: list[Letter]) -> AsyncIterator[Keyed]:
    """Each letter with its event's bytes, or with its mapped row if those cannot be fetched."""
    places: defaultdict[TopicPartition, deque[Letter]] = defaultdict(deque)
    for letter in sorted(letters, key=_offset):
        places[letter["source"]["topic"], letter["source"]["partition"]].append(letter)
    silent = set[str]()
    for place, waiting in places.items():
        while waiting:
            events, end = {}, _offset(waiting[-1]) + 1
            try:
                async with asyncio.timeout(_PATIENCE * (place[0] not in silent)):
                    fetch = await fetcher.read(place, _offset(waiting[0]))
            except TimeoutError:
                silent.add(place[0])
            else:
                offsets = fetch.records.places()[1].tolist()
                events = dict(zip(offsets, range(len(offsets)), strict=True))
                end = max(fetch.end, fetch.start + 1)
            while waiting and (offset := _offset(waiting[0])) < end:
                letter = waiting.popleft()
                if offset in events:
                    _, key, value = fetch.records[events[offset]]
                    yield (
                        key,
                        {n: e for n, e in letter.items() if n != "mapped"} | content(key, value),
                    )
                else:
                    yield letter["key"].encode(), letter


def _offset(letter: Letter) -> int:
    return int(letter["source"]["offset"])
