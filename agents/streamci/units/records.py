"""What one partition of the stage stores beside its users. docs/guarantees.md has the layouts."""

import math
from typing import Any, Self

import msgspec

from core.units import Sums
from streamci.units.messages import Checks

OWN = b"\xfe"  # The keys of these records start so, and no user's can.


class Record(msgspec.Struct):
    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self, enc_hook=Sums.to_bytes)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return msgspec.msgpack.decode(data, type=cls, dec_hook=_as_sums)


def _as_sums(_: type, data: Any) -> Sums:
    return Sums.from_bytes(data)


class Metric(msgspec.Struct):
    """Its place among its experiment's metrics is its number in the users' records."""

    definition: str
    horizon: float = -math.inf  # This is the latest time of any event that is forgotten.
    events: int = 0
    assigned: int = 0
    late: int = 0
    checks: Checks = Checks()  # All its busy keys have been told these, and the warnings.
    warnings: list[str] = []


class Table(Record):
    """What all the keys of one [[experiment]] table have in common."""

    metrics: list[Metric] = []
    numbers: int = 0  # Its keys have been given so many numbers.
    busiest: tuple[str, float] = "", 0
    swept: float = 0  # The users' records were last swept at this time, or are due if it is 0.

    def forget_checks(self) -> None:
        self.busiest = "", 0
        for metric in self.metrics:
            metric.events = metric.assigned = metric.late = 0


class Account(msgspec.Struct):
    """How one metric's key stands with this partition."""

    step: int = 0  # So many messages have gone to it.
    owed: Sums | None = None  # These changes are yet to be sent to it.
    is_closed: bool = False  # It was reset or deleted in this round.


class Key(Record):
    """What the metrics have in common for one value of an experiment's `key`."""

    number: int  # Its users' records know it by this. A new round gets a new number.
    round: int = 0
    variants: list[str] = []
    users: Sums | None = None
    times: list[float] = []
    late: int = 0
    busy_at: float = -math.inf  # Its sums last changed then.
    accounts: dict[str, Account] = {}
