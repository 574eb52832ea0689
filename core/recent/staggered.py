"""A window for features that cells cannot hold: for each slice, a fit of the rows from it on."""

import numpy as np

from core.arrays import Floats
from core.plain import Plain
from core.recent.rows import columns
from core.settings import Settings


class Staggered:
    def __init__(self, settings: Settings, width: int):
        self._settings, self._width = settings, width
        self.fits: dict[float, Plain] = {}

    @property
    def oldest(self) -> Plain:
        """The fit that has all the window's rows."""
        return self.fits[min(self.fits)] if self.fits else Plain(self._settings, self._width)

    def add(self, rows: Floats, places: Floats) -> None:
        """`places` has each row's slice."""
        for place in sorted(set(np.unique(places).tolist()) - self.fits.keys(), reverse=True):
            fit = Plain(self._settings, self._width)
            if later := [each for each in self.fits if each > place]:
                fit.load(self.fits[min(later)].dump())
            self.fits[place] = fit
        earliest, whole = places.min(), columns(rows)
        for place, fit in self.fits.items():
            if place <= earliest:
                fit.add(*whole)
            elif len(own := rows[places >= place]):
                fit.add(*columns(own))

    def slide(self, first: float, last: float) -> None:
        """If the clock has gone back, every fit has rows that are now ahead of it."""
        is_sound = max(self.fits, default=last) <= last
        self.fits = {at: fit for at, fit in self.fits.items() if at >= first and is_sound}

    def widen(self, width: int) -> None:
        self._width = width
        for fit in self.fits.values():
            fit.widen(width)

    def dump(self) -> list[Floats]:
        """Each fit is one array, as a window keeps its cells elsewhere."""
        places = sorted(self.fits)
        return [np.array(places), *(self.fits[place].dump()[0] for place in places)]

    def load(self, arrays: list[Floats]) -> None:
        places, *dumps = arrays
        for place, numbers in zip(places.tolist(), dumps, strict=True):
            self.fits[place] = Plain(self._settings, self._width)
            self.fits[place].load([numbers])
