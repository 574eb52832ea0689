from typing import Any

import numpy as np
from numpy.typing import NDArray

from core.arrays import Floats
from streamci.block import Block
from streamci.block.coded import Coded
from streamci.block.texts import Texts

def partitions_of(keys: Texts, count: int) -> NDArray[np.int32]: ...
def pack(head: bytes, columns: list[Floats | Coded], rows: NDArray[np.intp]) -> bytes: ...

class Chunk:
    order: Floats
    def __init__(
        self, data: bytes, start: int, fields: list[str], x: list[str], texts: list[int]
    ) -> None: ...
    def columns(self, texts: Texts) -> dict[str, NDArray[Any]]: ...

def add_to_block(block: Block, parts: list[tuple[Chunk, bytes, int, int]], offset: int) -> None: ...
