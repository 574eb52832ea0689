"""What the stage and the keys of an experiment's metrics tell each other.

The metrics of one experiment share their users. A key that is reset or deleted gets no more changes
in this *round*. Once that is so for all of them, the users are dropped and the next round begins.
"""

from functools import cached_property
from typing import Annotated, Literal

import msgspec

from core.units import Sums

Count = Annotated[int, msgspec.Meta(ge=0, lt=1 << 62)]
Command = Literal["reset", "delete"]
JOIN_OUTCOMES = "counted", "repeated", "late", "overflow"
DROP = b"drop"  # This is the key of a `Drop` in the units topic.
COMMAND = "users"  # A `Changes` reaches its key as the command of this name.


class Checks(msgspec.Struct, frozen=True, array_like=True):
    """What one partition of the stage has seen of a metric's events, in all keys together."""

    events: Count = 0
    assigned: Count = 0  # So many of them were of a user who is in some key of the experiment.
    late: Count = 0
    busiest: tuple[str, float] = "", 0  # One user has had so many events of any metric.
    all_events: Count = 0  # This counts the events of all the experiment's metrics.

    def differ_from(self, told: "Checks") -> bool:
        """Whether they have moved enough to be worth an update of a key with no other news."""
        shares = [(e.assigned + 1) / (e.events + 1) for e in (self, told)]
        has_moved = abs(shares[0] - shares[1]) > min(0.002, 0.5 * max(shares))
        has_doubled = self.events > 2 * told.events or self.busiest[1] > 2 * told.busiest[1]
        return has_moved or has_doubled or self.late > 1.01 * told.late


class Changes(msgspec.Struct, dict=True):
    """What one partition of the stage sends to one metric's key."""

    model: str  # This is the metric's definition.
    partition: Count
    round: Count
    end: Command | None = None  # If it is given, the message only ends the round for this key.
    step: Count = 0  # The partition has sent the key so many before it, in this round.
    variants: list[str] = []
    sums: bytes = b""
    times: list[float] = []  # These are the earliest and the latest of the users' entries.
    late: Count = 0  # So many assignments to this key came too late to be used.
    checks: Checks = Checks()
    warnings: list[str] = []  # They tell of events that were refused.

    @cached_property
    def decoded_sums(self) -> Sums:
        return Sums.from_bytes(self.sums)

    def to_message(self) -> bytes:
        return msgspec.json.encode({"command": {COMMAND: self}})


class Drop(msgspec.Struct):
    """What a key sends to every partition of the stage when it is reset, deleted or expires."""

    key: str  # This is the key without its last part, the metric's name.
    metric: str | None  # If there is none, the round ends for all of them.
    round: Count | None  # It is not known if the key's state was damaged.
    command: Command
