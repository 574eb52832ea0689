"""One key's model, and what each run of messages does to it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson

from core import Iterates, Model, RowError, Settings
from core.arrays import Floats
from core.model import check_rows
from core.recent import Fading, Window
from streamci import limits
from streamci.block import Group, Run
from streamci.block.messages import Refusal, as_seconds, cluster_id, named, number, read_key, shown
from streamci.config import ModelConfig, Stream, model_defined_by
from streamci.keys.features import Features
from streamci.keys.history import History
from streamci.keys.interactions import first_features
from streamci.keys.users import Users, read_changes
from streamci.units.messages import COMMAND, Changes, Command, Drop

Estimator = Model | Iterates
Admit = Callable[[dict[str, Any]], tuple[Estimator, Features]]
_ITERATE_FEATURES = Features(intercept=False, sparse=False, allowed=None, references={})


@dataclass(slots=True)
class KeyState:
    """A key's state follows from its messages in order alone, however they were grouped."""

    key: str
    config: ModelConfig
    offset: int = -1  # of the last message that had an effect
    features: Features | None = None  # None, like the estimator, before the first valid row
    estimator: Estimator | None = None
    truth: dict[str, float] = field(default_factory=dict)
    references: dict[str, str] | None = None  # Its model's schema has chosen these for all keys.
    mapped_by: ModelConfig | None = None  # This model on a topic made its latest rows.
    users: Users | None = None  # An experiment's metric has these in place of an estimator.
    history: History = field(default_factory=History)
    exists: bool = False  # false before the first effect, and after a delete
    damage: str | None = None  # why the stored state could not be read
    rows: int = 0  # applied since this object was made, or its owner last counted them
    commands: tuple[str, ...] = ()  # These were obeyed over the same span as `rows`.
    drop: Drop | None = None  # The per-user stage is yet to be told this.

    @property
    def memory(self) -> Window | Fading | None:
        """The model's window or fading memory, if it forgets by time."""
        model = self.estimator
        if model and model._settings.forgets_by_time and isinstance(model, Model):
            return model._memory_by_time
        return None

    @property
    def times(self) -> list[float]:
        """The earliest and the latest of the times of the rows that count, if they have any."""
        return (self.memory or self.history).times

    def apply(self, run: Run) -> None:
        """Apply a run of messages. Those that cannot be used are marked in the run's block."""
        try:
            if (form := run.form) == "command":
                return self._obey(run.note, run.last_offset)
            if self.damage:
                raise Refusal("damaged_state", f"{self.damage}; send this key a reset command")
            if isinstance(self.config, Stream):
                raise Refusal("bad_key", "the key is an experiment's, which takes no observations")
            truth = self._read_truth(run.note)
        except Refusal as refusal:
            return run.refuse_all(refusal)
        remarks: Any = run.remarks if run.is_mapped or self.config.topic else None
        models = self.config, self.mapped_by
        if run.is_mapped:
            self.belong_to(remarks["model"])
        if isinstance(remarks, dict):
            self._adopt_references(remarks.get("references"), run.first_offset)
        rows_before, kind = self.rows, Model if form == "rows" else Iterates
        admit = self._admit_row if kind is Model else self._admit_iterate
        while run:
            if not (isinstance(self.estimator, kind) and self._add_rows(run, admit)) and run:
                self._admit_next(run, admit)
        if self.rows > rows_before:
            self.truth = truth
            if run.is_mapped:
                self.history.refused_by_model = remarks["refused"]
        else:
            self.config, self.mapped_by = models
        if run.refused and self.estimator:
            self._count_refusals(run)
        return None

    def belong_to(self, definition: str) -> None:
        """Fit the key by the model so defined. Report by it too, unless the config has its own."""
        model, own = model_defined_by(definition), self.config
        if own is self.mapped_by or own.name != model.name or not own.topic:
            self.config = model
        self.mapped_by = model

    def _count_refusals(self, run: Run) -> None:
        """Refusals change a key that has rows, as its update may have to warn of them."""
        history = self.history
        for offset, refusal in run.refused:
            if offset >= history.start:
                history.refused[refusal.cause] = history.refused.get(refusal.cause, 0) + 1
                self.offset = max(self.offset, offset)

    def _obey(self, command: object, offset: int) -> None:
        if isinstance(command, dict) and command.keys() == {COMMAND}:
            return self.take(read_changes(command[COMMAND], self.key), offset)
        if isinstance(command, dict) and command.keys() == {"expire"}:
            # It names the key's last message, so one that has come since keeps the key.
            if not (self.exists and command["expire"] == self.offset):
                return None
            command = "expire"
        elif command not in ("reset", "delete"):
            raise Refusal("bad_message", f"a command must be reset or delete, not {shown(command)}")
        # A key that waits for the next round is idle whatever the experiment does.
        is_waiting = command == "expire" and self.users and self.users.is_closed
        if self.exists and isinstance(self.config, Stream) and not is_waiting:
            name, _, metric = self.key.rpartition("/")
            kind: Command = "reset" if command == "reset" else "delete"
            number = self.users.round if self.users else None
            self.drop = Drop(name, None if command == "expire" else metric, number, kind)
        return self._empty(str(command), offset)

    def take(self, changes: Changes, offset: int) -> None:
        """Apply a message from the per-user stage, unless its round has ended for this key."""
        users = self.users
        if self.damage or (users and users.is_past(changes)):
            return
        if changes.end:
            if self.exists:
                self._empty(changes.end, offset)
            return
        if not users or changes.round > users.round:
            if changes.step:  # The key was deleted, and the stage has not yet heard of it.
                return
            self.users = users = Users(changes.round)
            self.history = History(run=offset + 1)
        self.belong_to(changes.model)
        self._count(max(0, users.take(changes)), offset)
        if changes.times:
            self.history.see_times(min(changes.times), max(changes.times))

    def _empty(self, command: str, offset: int) -> None:
        users, self.users = self.users, None
        if users and command == "reset":
            self.users = Users(users.round, is_closed=True)
        self.features = self.estimator = self.damage = self.references = None
        self.truth, self.exists, self.offset = {}, command == "reset", offset
        self.mapped_by = self.mapped_by if self.exists else None
        self.history = History(run=(offset + 1) * self.exists)
        self.commands += (command,)

    def _adopt_references(self, told: object, offset: int) -> None:
        """A key that had rows before its model had a schema keeps the references that it has."""
        if told == self.references or not isinstance(told, dict):
            return
        is_new = self.features is None
        if (is_new or self.references is not None) and all(type(e) is str for e in told.values()):
            self.references, self.offset = told, self.offset if is_new else offset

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

    def _add_rows(self, run: Run, admit: Admit) -> bool:
        """Apply the rows up to one that needs a new column, and say if there were any."""
        estimator, features = self.estimator, self.features
        assert estimator and features
        rows = taken = run.take(features, admit)
        count = len(taken["y"])
        start, end = 0, count
        while start < count:
            if end - start < count:
                rows = {name: column[start:end] for name, column in taken.items()}
            before = estimator._given
            try:
                if isinstance(estimator, Model):
                    estimator._add(**rows)
                else:
                    estimator.update(rows["X"])
            except RowError as error:  # No row was applied, so try those before the bad one.
                end = start + error.row
                run.refuse_taken(end, _as_refusal(error, features))
                continue
            counted = np.flatnonzero(rows["weight"]) if "weight" in rows else range(end - start)
            if len(counted):
                self._count(len(counted), run.offset_of(start + counted[-1]))
                if not before:
                    self.history.begin(run.offset_of(start + counted[0]))
                if features.time or features.cluster or run.is_mapped:
                    fitted = counted[: estimator._given - before]  # The model may have frozen.
                    self._note_rows(run, start, fitted, rows.get("time"))
            start, end = end + 1, count
        return count > 0

    def _note_rows(
        self, run: Run, start: int, places: range | np.ndarray, times: Floats | None
    ) -> None:
        """The places count from `start` in the run's last take, as the times do."""
        if times is not None and len(places):
            own = times[: len(places)] if isinstance(places, range) else times[places]
            self.history.see_times(float(own.min()), float(own.max()))
        elif span := run.event_times(start, places):
            self.history.see_times(*span)
        if self.features and (name := self.features.cluster):
            chosen = self.history.sample(len(places))
            self.history.add_ids([run.row_of(start + places[k])[name] for k in chosen])

    def _count(self, rows: int, offset: int) -> None:
        self.exists, self.rows, self.offset = True, self.rows + rows, offset

    def _admit_next(self, run: Run, admit: Admit) -> None:
        """Give the key the columns that the next row needs, if that row is to be applied."""
        try:
            estimator, features = admit(run.peek())
            row = run.preview(features)
            weight = row.get("weight")
            check_rows(estimator.settings, row["X"], row["y"], weight, row.get("exposure"))
            if weight is not None and not weight[0]:
                run.skip()
            elif estimator.frozen:
                self._count(1, run.skip())
            else:
                if isinstance(estimator, Model):
                    estimator._widen(features.width)
                self.estimator, self.features = estimator, features
        except Refusal as refusal:
            run.refuse_next(refusal)
        except ValueError as error:
            run.refuse_next(_as_refusal(error, features))

    def _admit_row(self, row: dict[str, Any]) -> tuple[Estimator, Features]:
        config = self.mapped_by or self.config
        model = self.estimator or Model._with_settings(config.settings)
        if not isinstance(model, Model):
            raise Refusal("bad_message", "this key takes iterates, not rows; reset it first")
        number(row.get("y"), "y")
        number(row.get("weight", 1), "weight")
        x = named(row["x"])
        features = self.features or first_features(config, x)
        if self.references:
            features = features.with_defaults(self.references)
        for setting, check in ("exposure", number), ("cluster", cluster_id), ("time", _check_time):
            name = getattr(features, setting)
            if name and name not in row and name != config.field_of(setting):
                problem = f"this key started with {setting} = {shown(name)}, and the config has not"
                raise Refusal("missing_value", f"{problem}; put that back, or reset the key")
            if name:
                check(row.get(name), shown(name))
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


def _check_time(value: object, name: str) -> None:
    if value is None:
        raise Refusal("missing_value", f"{name}, the row's time, is absent or null")
    if not abs(as_seconds(value)) < 1e11:
        wanted = "be in ISO 8601 or counted from 1970"
        raise Refusal("bad_value", f"{name}, the row's time, must {wanted}, not {shown(value)}")


def usable_key(group: Group) -> bytes | None:
    """The group's key, if a model can have it. If not, its messages are refused."""
    try:
        read_key(key := group.key)
    except Refusal as refusal:
        group.refuse(refusal)
        return None
    return key


def _as_refusal(error: ValueError, features: Features) -> Refusal:
    if not isinstance(error, RowError):  # a first row that disagrees with the settings
        return Refusal("bad_message", str(error))
    name = shown(features.exposure) if error.place == "exposure" else error.place
    if isinstance(name, int):
        name = shown(features.name_of(name))
    return Refusal("bad_value", f"{name} {error.problem}")


def _new_iterates(settings: Settings) -> Iterates:
    if settings.covariance == "cluster":
        raise ValueError("cluster needs rows, not iterates")
    defaults = Settings(method=settings.method, intercept=settings.intercept).as_dict
    return Iterates(**dict(settings.as_dict.items() - defaults.items()))
