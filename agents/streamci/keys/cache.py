"""Keys that stay decoded from one block to the next, in bounded memory."""

from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

from core import Model
from core.recent import SLICES
from streamci.keys.state import KeyState

T = TypeVar("T")
_PAGE = 16


def pages(keys: Sequence[T]) -> Iterator[Sequence[T]]:
    """A step is quicker for a few keys in a row, while its code is in the processor's cache."""
    return (keys[start : start + _PAGE] for start in range(0, len(keys), _PAGE))


class Cache(Generic[T]):
    """It evicts nothing: if many keys came in turn, each would be gone before its next use."""

    def __init__(self, room: int):
        self._room = room  # bytes
        self._held: dict[bytes, tuple[T, int]] = {}

    def hold(self, key: bytes, item: T, state: KeyState) -> bool:
        """Whether there was room for the item, which has this state."""
        if (size := _footprint(state)) > self._room:
            return False
        self._held[key] = item, size
        self._room -= size
        return True

    def pop(self, key: bytes) -> T | None:
        item, size = self._held.pop(key, (None, 0))
        self._room += size
        return item

    def keys(self) -> list[bytes]:
        return list(self._held)


def _footprint(state: KeyState) -> int:
    """About what it takes once compacted, live and as stored: matrices, and any rows it keeps."""
    size = 2000 + 200 * len(state.truth)
    if state.users:
        size += 2 * state.users.sums.cells.nbytes
    if state.estimator and state.features:
        columns = state.features.width + 3
        matrices = 0 if state.estimator.settings.diagonal else 12 * columns**2
        if state.features.cluster:
            padded = (state.features.width + 8) // 8 * 8
            matrices += 64 * (padded * (padded + 1) + columns**2 // 2)  # live, and as stored
        rows = state.estimator._compact()
        size += 8 * matrices + (4800 * columns if rows is None else 2 * rows)
        if isinstance(model := state.estimator, Model) and model.settings.window:
            slices = 15_000 * columns * (1 + bool(state.features.cluster))
            size = slices + SLICES * size * model._is_staggered
    return size
