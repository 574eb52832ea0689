"""One key's model, and what each run of messages does to it."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from core import Iterates, Model, RowError, Settings
from core.arrays import Floats
from core.model import check_rows
from streamci import limits
from streamci.block import Run
from streamci.block.messages import Refusal, named, number, shown
from streamci.config import ModelConfig
from streamci.keys.features import Features, no_features

Estimator = Model | Iterates
_ITERATE_FEATURES = Features(intercept=False, sparse=False, allowed=None, references={})


@dataclass(slots=True)
class KeyState:
    """All of it follows from the key's messages in order, however they were grouped."""

    key: str
    config: ModelConfig
    offset: int = -1  # of the last message that had an effect
    features: Features | None = None  # None, like the estimator, before the first valid row
    estimator: Estimator | None = None
    truth: dict[str, float] = field(default_factory=dict)
    exists: bool = False  # false before the first effect, and after a delete
    damage: str | None = None  # why the stored state could not be read
    rows: int = 0  # applied since this object was made, or its owner last counted them

    def apply(self, run: Run) -> None:
        """What cannot be used is marked in the run's block."""
        try:
            if run.form == "command":
                return self._obey(run.note, run.last_offset)
            if self.damage:
                raise Refusal("damaged_state", f"{self.damage}; send this key a reset command")
            truth = self._read_truth(run.note)
        except Refusal as refusal:
            return run.refuse_all(refusal)
        rows_before, kind = self.rows, Model if run.form == "rows" else Iterates
        while run:
            estimator, features = self.estimator, self.features
            if features and isinstance(estimator, kind) and self._add(run, estimator, features):
                continue
            self._admit_next(run)
        if self.rows > rows_before:
            self.truth = truth
        return None

    def _obey(self, command: object, offset: int) -> None:
        if command not in ("reset", "delete"):
            raise Refusal("bad_message", f"a command must be reset or delete, not {shown(command)}")
        self.features = self.estimator = self.damage = None
        self.truth, self.exists, self.offset = {}, command == "reset", offset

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

    def _admit_next(self, run: Run) -> None:
        """The next row does not fit the key's columns. Find it some, or say why there are none."""
        try:
            admit = self._admit_row if run.form == "rows" else self._admit_iterate
            estimator, features = admit(run.peek())
        except Refusal as refusal:
            return run.refuse_next(refusal)
        taken = self._add(run, estimator, features)
        assert taken, "a row that was admitted must fit"
        return None

    def _admit_row(self, row: dict[str, Any]) -> tuple[Estimator, Features]:
        model = self.estimator or Model.from_bytes(_empty_model(self.config.settings))
        if not isinstance(model, Model):
            raise Refusal("bad_message", "this key takes iterates, not rows; reset it first")
        number(row.get("y"), "y")
        number(row.get("weight", 1), "weight")
        features, x = self.features or no_features(self.config), named(row["x"])
        return model, features.admit(x, not self.features, model.settings.column_limit)

    def _admit_iterate(self, row: dict[str, Any]) -> tuple[Estimator, Features]:
        x = {name: number(value, name) for name, value in named(row["x"]).items()}
        try:
            path = self.estimator or _new_iterates(self.config.settings)
        except ValueError as error:
            raise Refusal("bad_message", f"in this key's config, {error}") from None
        if not isinstance(path, Iterates):
            raise Refusal("bad_message", "this key takes rows, not iterates; reset it first")
        features = self.features or _ITERATE_FEATURES
        return path, features.admit(x, not self.features, path.settings.column_limit)

    def _add(self, run: Run, estimator: Estimator, features: Features) -> int:
        """Apply the next rows that fit, less those that the model rules out. Says how many fit."""
        # New columns stand only if the row that brings them does, so that row comes alone.
        X, y, weight = run.take(features, alone=features is not self.features)
        start, end = 0, len(y)
        while start < len(y):
            weights = None if weight is None else weight[start:end]
            try:
                if start < end:
                    self._update(estimator, features, X[start:end], y[start:end], weights)
            except ValueError as error:
                end = start + (error.row if isinstance(error, RowError) else 0)
                run.refuse_taken(end, _as_refusal(error, features))
                continue
            counted = range(end - start) if weights is None else np.flatnonzero(weights)
            if len(counted):
                self.offset = run.offset_of(start + counted[-1])
                self.exists, self.rows = True, self.rows + len(counted)
            start, end = end + 1, len(y)
        return len(y)

    def _update(
        self, estimator: Estimator, features: Features, X: Floats, y: Floats, weight: Floats | None
    ) -> None:
        """All of the rows, or with a ValueError none."""
        if isinstance(estimator, Iterates):
            estimator.update(X)
        else:
            if features is not self.features:
                check_rows(estimator.settings, X, y, weight)
                if estimator.frozen or (weight is not None and not weight[0]):
                    return
                if self.features and features.width > self.features.width:
                    estimator.add_columns(features.width - self.features.width)
            estimator.update(X, y, weight)
        self.features, self.estimator = features, estimator


def _as_refusal(error: ValueError, features: Features) -> Refusal:
    if not isinstance(error, RowError):  # a first row that disagrees with the settings
        return Refusal("bad_message", str(error))
    name = shown(features.name_of(error.place)) if isinstance(error.place, int) else error.place
    return Refusal("bad_value", f"{name} {error.problem}")


@lru_cache(maxsize=64)
def _empty_model(settings: Settings) -> bytes:
    """Loading is several times quicker than checking the settings again for each new key."""
    return Model(**settings.as_dict).to_bytes()


def _new_iterates(settings: Settings) -> Iterates:
    defaults = Settings(method=settings.method, intercept=settings.intercept).as_dict
    return Iterates(**dict(settings.as_dict.items() - defaults.items()))
