import numpy as np
from numpy.typing import NDArray

from core.arrays import Floats
from streamci.units.store import Store

SPILLED: bytes

class Join:
    late: list[int]
    busiest: tuple[float, bytes]
    def __init__(
        self, store: Store, arms: dict[int, list[str]], rules: Floats, now: int
    ) -> None: ...
    @property
    def counts(self) -> Floats: ...
    def pop_changes(self) -> Floats: ...
    def add(self, users: list[bytes], starts: NDArray[np.intp], rows: Floats) -> None: ...
    def sweep(self, page: list[tuple[bytes, bytes]], cutoffs: Floats) -> None: ...
