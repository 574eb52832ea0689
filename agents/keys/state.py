"""One key's model, and what each message does to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from agents import limits
from agents.config import ModelConfig
from agents.keys import messages
from agents.keys.features import Features
from agents.keys.messages import Irregular, Message, Parts, Refusal, number, shown
from core import Iterates, Model, RowError, Settings
from core._kernel import copy_numbers
from core.arrays import Floats
from core.model import check_rows

Refusals = dict[int, list[Refusal]]  # by the message's position


@dataclass
class KeyState:
    """All of it follows from the key's messages in order, however they were grouped."""

    key: str
    config: ModelConfig
    offset: int = -1  # of the last message that had an effect
    features: Features | None = None  # None, like the estimator, before the first valid row
    estimator: Model | Iterates | None = None
    truth: dict[str, float] = field(default_factory=dict)
    exists: bool = False  # false before the first effect, and after a delete
    damage: str | None = None  # why the stored state could not be read
    rows: int = 0  # applied since this object was made

    def apply(self, parsed: Sequence[Any], offsets: Sequence[int]) -> Refusals:
        refusals: Refusals = {}
        for index, applied in self._runs(parsed, batches=True):
            if not applied:
                applied, refused = self._apply_one(parsed[index])
                if refused:
                    refusals[index] = refused
            if applied:
                self.offset = offsets[index]
        return refusals

    def _runs(self, parsed: Sequence[Any], batches: bool) -> Iterator[tuple[int, bool]]:
        """Apply runs in bulk, narrowing in on any message that needs care.

        Yields (end of a run, True), or (a message that is left to the caller, False).
        """
        start, size = 0, len(parsed)
        while start < len(parsed):
            run = parsed[start : start + size] if self.estimator else []
            if run and self._apply_in_bulk(run, batches):
                start, size = start + len(run), 2 * len(run)
                yield start - 1, True
            elif len(run) > 1:
                size = max(1, len(run) // 4)
            else:
                yield start, False
                start += 1

    def _apply_in_bulk(self, run: Sequence[Any], batches: bool) -> bool:
        if not isinstance(self.estimator, Model) or self.features is None:
            return False
        try:
            rows, x, y, weight, truth = messages.gather(run, self.features.sparse, batches)
            truth = self._read_truth(truth)
            weights = None if weight is None else _floats(weight, rows)
            if weights is not None and not weights.all():
                return False  # the offset must not move for a message that weighs nothing
            self.estimator.update(self.features.matrix(x, rows), _floats(y, rows), weights)
        except (Irregular, Refusal, RowError, LookupError, TypeError):
            return False
        self.truth, self.rows = truth, self.rows + rows
        return True

    def _apply_one(self, message: Any) -> tuple[bool, list[Refusal]]:
        """Whether the message had an effect, and what of it was refused."""
        if isinstance(message, Refusal):
            return False, [message]
        refused: list[Refusal] = []
        rows_before = self.rows
        try:
            if not isinstance(message, dict):
                raise Refusal("bad_message", f"the value must be an object, not {shown(message)}")
            if "command" in message:
                self._obey(message["command"])
                return True, []
            if self.damage:
                raise Refusal("damaged_state", f"{self.damage}; send this key a reset command")
            truth = self._read_truth(message.get("truth"))
            if "iterate" in message:
                self._add_iterate(message)
            elif isinstance(message.get("y"), messages.LISTS):
                refused = self._add_batch(messages.split_batch(message))
            else:
                self._add_row(message)
        except Refusal as refusal:
            return False, [refusal.with_traceback(None)]
        if self.rows > rows_before:
            self.truth = truth
        return self.rows > rows_before, refused

    def _obey(self, command: object) -> None:
        if command not in ("reset", "delete"):
            raise Refusal("bad_message", f"a command must be reset or delete, not {shown(command)}")
        self.features = self.estimator = self.damage = None
        self.truth, self.exists = {}, command == "reset"

    def _read_truth(self, truth: object) -> dict[str, float]:
        if truth is None or truth == self.truth:
            return self.truth
        if not isinstance(truth, dict):
            raise Refusal("bad_message", f"truth must be an object, not {shown(truth)}")
        if not all(type(value) in (int, float) for value in truth.values()):
            raise Refusal("bad_message", "truth must hold a number for each name")
        values = {name: float(value) for name, value in truth.items()}
        if len(orjson.dumps(values)) > limits.NAMES_BYTES:
            raise Refusal("too_large", f"truth takes over {limits.NAMES_BYTES:,} bytes")
        return values

    def _add_batch(self, rows: list[Message]) -> list[Refusal]:
        refused = []
        for index, applied in self._runs(rows, batches=False):
            if not applied:
                try:
                    self._add_row(rows[index])
                except Refusal as refusal:
                    refused.append(Refusal(refusal.cause, refusal.detail, index))
        return refused

    def _add_row(self, message: Message) -> None:
        model = self.estimator or Model.from_bytes(_empty_model(self.config.settings))
        if not isinstance(model, Model):
            raise Refusal("bad_message", "this key takes iterates, not rows; reset it first")
        y = np.array([number(message.get("y"), "y")])
        weight = np.array([number(message.get("weight", 1), "weight")])
        config = self.config
        features, X = self._admit(
            self.features
            or Features(
                model.settings.intercept,
                config.missing == "zero",
                config.features,
                config.reference,
            ),
            model.settings,
            messages.named(message.get("x", {})),
            y,
            weight,
        )
        if not weight[0]:
            return
        if not model.frozen:
            if self.features and features.width > self.features.width:
                model.add_columns(features.width - self.features.width)
            try:
                model.update(X, y, weight)
            except ValueError as error:  # only a first row can disagree with the settings
                raise Refusal("bad_message", str(error)) from None
            self.features, self.estimator = features, model
        self.exists, self.rows = True, self.rows + 1

    def _add_iterate(self, message: Message) -> None:
        iterate = message["iterate"]
        if not isinstance(iterate, list) or not iterate or "y" in message:
            raise Refusal("bad_message", "iterate must be a list of numbers, with no y beside it")
        x = {name: number(value, name) for name, value in messages.named(iterate).items()}
        try:
            path = self.estimator or _new_iterates(self.config.settings)
        except ValueError as error:
            raise Refusal("bad_message", f"in this key's config, {error}") from None
        if not isinstance(path, Iterates):
            raise Refusal("bad_message", "this key takes rows, not iterates; reset it first")
        blank = Features(intercept=False, sparse=False, allowed=None, references={})
        features, X = self._admit(self.features or blank, path.settings, x, None, None)
        path.update(X)
        self.features, self.estimator = features, path
        self.exists, self.rows = True, self.rows + 1

    def _admit(
        self,
        features: Features,
        settings: Settings,
        x: dict[str, Any],
        y: Floats | None,
        weight: Floats | None,
    ) -> tuple[Features, Floats]:
        """Check a row in full, so that one that is refused adds no column."""
        features, X = features.admit(x, self.features is None, settings.column_limit)
        try:
            check_rows(settings, X, y, weight)
        except RowError as error:
            place = error.place
            name = shown(features.name_of(place)) if isinstance(place, int) else place
            raise Refusal("bad_value", f"{name} {error.problem}") from None
        return features, X


def _floats(parts: Parts, rows: int) -> Floats:
    copy_numbers(column := np.empty(rows), parts)
    return column


@lru_cache(maxsize=64)
def _empty_model(settings: Settings) -> bytes:
    """Loading is several times quicker than checking the settings again for each new key."""
    return Model(**settings.as_dict).to_bytes()


def _new_iterates(settings: Settings) -> Iterates:
    defaults = Settings(method=settings.method, intercept=settings.intercept).as_dict
    return Iterates(**dict(settings.as_dict.items() - defaults.items()))
