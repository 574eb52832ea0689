"""The events of a batch that are still usable, and the first fault of each that is not."""

import numpy as np

from core.arrays import Flags
from streamci.block.coded import Coded
from streamci.block.messages import Refusal, shown
from streamci.formats.batch import Batch
from streamci.formats.values import BAD, MISSING, Values
from streamci.mapping.rows import Columns
from streamci.mapping.text import Read


class Selection:
    def __init__(self, batch: Batch, rows: Flags, read: Read):
        self.batch, self.read, self.used = batch, read, rows
        self.filtered = np.zeros_like(rows)  # These are the events that `where` rejected.
        self.refusals: dict[int, Refusal] = {}
        self.blamed: dict[int, str] = {}  # For each refusal, this is the expression at fault.
        self.columns: Columns = {}  # An observation's fields have a value for each event here.
        self.keys = Coded.of([])

    def refuse(self, row: int | np.intp, refusal: Refusal, name: str) -> None:
        self.used[row], self.refusals[int(row)], self.blamed[int(row)] = False, refusal, name

    def sift(self, values: Values, name: str, is_needed: bool = True) -> Values:
        """Refuse the rows whose values are bad, or are missing though they are needed."""
        for row in np.flatnonzero(self.used & (values.kinds >= (MISSING if is_needed else BAD))):
            self.refuse(row, values.objects[row], name)
        return values

    def levels(self, values: Values, name: str, longest: int, is_needed: bool = True) -> Coded:
        """The values as text. A row that is not used has none."""
        values = self.sift(values.as_levels(name), name, is_needed)
        levels = values.coded
        for row in np.flatnonzero(self.used & (levels.sizes() > longest)):
            if len(text := levels[[row]].tolist()[0]) > longest:
                problem = f"{name} has over {longest:,} characters: {shown(text)}"
                self.refuse(row, Refusal("too_large", problem, field=name), name)
        return Coded(np.where(self.used, levels.codes, np.int32(-1)), levels.table)
