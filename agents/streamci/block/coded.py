"""A column of text in dictionary encoding, so that no row needs a Python string."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamci.block.texts import Texts

Codes = NDArray[np.int32]


class Coded:
    """Each row has the code of its text in the table, or -1 if it has none.

    The table has no text twice, and may have some that no row has.
    """

    def __init__(self, codes: Codes, table: Texts):
        self.codes, self.table = codes, table

    @classmethod
    def of(cls, texts: Sequence[object]) -> "Coded":
        """Whatever is not a string becomes a row with no text."""
        table = Texts()
        return cls(table.encode(texts), table)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Coded":
        return Coded(self.codes[rows], self.table)

    @cached_property
    def objects(self) -> NDArray[np.object_]:
        if len(self) < len(self.table):
            found, rows = np.full(len(self), None), self.codes >= 0
            found[rows] = self.table.decode(self.codes[rows].tolist())
            return found
        return np.array([*self.table.decode(), None], object)[self.codes]

    def tolist(self) -> list[Any]:
        return list(self.objects.tolist())

    def distinct(self) -> list[str]:
        """The texts that some row has, in the table's order."""
        is_used = np.zeros(len(self.table) + 1, bool)
        is_used[self.codes] = True
        return self.table.decode(np.flatnonzero(is_used[:-1]).tolist())

    def sizes(self) -> Codes:
        """The bytes in each row's text."""
        return self.table.sizes()[self.codes]

    def equals(self, text: str) -> NDArray[np.bool_]:
        return np.asarray(self.codes == self.table.encode([text])[0])
