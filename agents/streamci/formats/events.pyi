from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from core.arrays import Floats
from streamci.block import Records
from streamci.block.coded import Coded
from streamci.block.messages import Refusal
from streamci.formats.decoder import Decoder
from streamci.mapping.syntax import Field, Path

OUTCOMES: tuple[str, ...]

class Events:
    records: Records
    refusals: dict[int, Refusal]
    envelopes: set[str]
    def __init__(
        self,
        records: Records,
        paths: Iterable[Path],
        each: Field | None = None,
        wrapper: str = "",
        limit: int | None = None,
    ) -> None: ...
    def read(self, decoder: Decoder, most_rows: int = ...) -> int: ...
    def places(self) -> tuple[NDArray[np.int64], NDArray[np.uint8]]: ...
    def is_inherited(self, path: Path) -> NDArray[np.bool_]: ...
    def has(self, path: Path) -> bool: ...
    def column(self, path: Path) -> tuple[NDArray[np.uint8], Floats, Coded]: ...
