from collections.abc import Iterable
from typing import NamedTuple

from streamci.block import Records
from streamci.kafka.damage import Damage

class Batches(NamedTuple):
    records: Records
    end: int
    damage: Damage | None
    used: int

def read_batches(
    data: bytes | memoryview, start: int, aborted: Iterable[tuple[int, int]], budget: int = ...
) -> Batches: ...
def is_cut_short(data: bytes | memoryview) -> bool: ...
