"""What a key remembers beside its estimator, for its update's `run`, `time` and `warnings`."""

from dataclasses import dataclass, field
from itertools import compress
from operator import attrgetter
from typing import Any

_SAMPLED_IDS, _ID_CHARACTERS = 64, 60


@dataclass(slots=True)
class History:
    run: int = 0
    """This is one more than the offset of the reset, or else of the first row."""
    start: int = 0
    """This is the offset of the first row."""
    times: list[float] = field(default_factory=list)
    """These are the earliest and the latest of the rows' times."""
    refused: dict[str, int] = field(default_factory=dict)
    """The rows that the key has refused since its first are counted by cause."""
    refused_by_model: str = ""
    """This warns that its model refuses many events."""
    ids: list[str] = field(default_factory=list)
    """These are the clusters of evenly spaced rows, among the first `counted`."""
    counted: int = 0

    def as_dict(self) -> dict[str, Any]:
        """The fields that are in use."""
        values = _values_of(self)
        return dict(compress(zip(self.__slots__, values, strict=True), values))

    def begin(self, offset: int) -> None:
        """The key's first row came at this offset."""
        self.start, self.run = offset, self.run or offset + 1

    def see_times(self, first: float, last: float) -> None:
        self.times = [min([first, *self.times]), max([last, *self.times])]

    def sample(self, rows: int) -> range:
        """Count so many rows, and give those among them whose ids are to be added.

        When the sample is full, every second one is dropped.
        """
        start, self.counted = self.counted, self.counted + rows
        gap = _gap(self.counted)
        if (thinning := gap // _gap(start)) > 1:
            self.ids = self.ids[::thinning]
        return range(-start % gap, rows, gap)

    def add_ids(self, ids: list[object]) -> None:
        self.ids += [str(int(e) if isinstance(e, float) else e)[:_ID_CHARACTERS] for e in ids]


_values_of = attrgetter(*History.__slots__)


def _gap(rows: int) -> int:
    """Among so many rows, those of the sample lie this far apart."""
    return 1 << (max(0, rows - 1) // _SAMPLED_IDS).bit_length()
