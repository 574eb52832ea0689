"""The state of a key that is an experiment's metric: the sums that the per-user stage has sent."""

from typing import Self

import msgspec

from core.units import USERS, Sums
from streamci import limits
from streamci.block.messages import Refusal
from streamci.config import Stream, model_defined_by
from streamci.units.messages import Changes, Checks
from streamci.units.records import Record


class Sender(msgspec.Struct, array_like=True):
    """What one partition of the stage has last said."""

    step: int
    late: int
    checks: Checks


class Users(Record):
    round: int
    is_closed: bool = False  # It was reset in this round, and waits for the next.
    is_damaged: bool = False  # Some changes never came, or came twice.
    variants: list[str] = []
    sums: Sums = Sums()
    senders: dict[int, Sender] = {}
    warnings: list[str] = []

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        users = super().from_bytes(data)
        if users.sums.cells.shape[1] != len(users.variants):
            raise ValueError("its variants do not match its sums")
        return users

    def is_past(self, changes: Changes) -> bool:
        """Whether the changes belong to a round that has ended for this key.

        A partition that goes back to an earlier round has lost its store, and must be heard.
        """
        if changes.round < self.round:
            return changes.partition not in self.senders or bool(changes.end)
        return self.is_closed and changes.round == self.round

    def take(self, changes: Changes) -> int:
        """Add the changes to the sums, and return how many users they add."""
        sender = self.senders.get(changes.partition)
        if (changes.round, changes.step) != (self.round, sender.step + 1 if sender else 0):
            self.is_damaged = True
        self.senders[changes.partition] = Sender(changes.step, changes.late, changes.checks)
        self.variants = list(dict.fromkeys([*self.variants, *changes.variants]))[: limits.VARIANTS]
        places = {name: place for place, name in enumerate(self.variants)}
        arms = [places.get(each, -1) for each in changes.variants]
        sums = changes.decoded_sums.with_arms(arms, len(places))
        self.sums, self.warnings = self.sums.plus(sums).thinned(), changes.warnings
        return round(float(sums.cells[:, :, USERS].sum()))


def read_changes(message: object, key: str) -> Changes:
    try:
        changes = msgspec.convert(message, Changes)
        if not isinstance(metric := model_defined_by(changes.model), Stream) or not (
            key.startswith(f"{metric.experiment}/") and key.endswith(f"/{metric.metric}")
        ):
            raise ValueError("they are of another key")
        if not changes.end:
            changes.decoded_sums.with_arms([0] * len(changes.variants), 1)
    except ValueError as error:
        raise Refusal(
            "bad_message", f"these are no changes to an experiment's sums: {error}"
        ) from None
    return changes
