"""An experiment's keys in one partition of the stage, and the changes that each is owed."""

from collections.abc import Iterable, Iterator

import numpy as np

from core.arrays import Floats
from core.units import Sums
from streamci import limits
from streamci.config import Stream, model_defined_by
from streamci.units.messages import Changes, Checks, Drop
from streamci.units.records import OWN, Account, Key, Metric, Table
from streamci.units.store import Store

# A key that has been quiet for more than this many seconds gets no new checks, so it can expire.
_RECENT = 3600

Addressed = tuple[str, Changes]  # The text is the metric's key, to which the changes go.


class Accounts:
    def __init__(self, name: str, partition: int, store: Store):
        self._partition, self._store, self._prefix = partition, store, OWN + f"{name}/".encode()
        stored = {
            key.removeprefix(self._prefix).decode(): record[:-4]
            for page in store.records.pages(self._prefix)
            for key, record in page
        }
        self.table = Table.from_bytes(stored.pop("")) if stored else Table()
        self.keys = {name: Key.from_bytes(record) for name, record in stored.items()}
        self.rounds_ended = 0  # It is not stored, so it counts from 0 after each load.
        self._ends: list[Addressed] = []
        # These keys' records are to be stored, and only they can be owed anything.
        self._changed = {name for name in self.keys if self._is_owed(name, self.metrics)}

    @property
    def has_users(self) -> bool:
        return any(key.users for key in self.keys.values())

    @property
    def metrics(self) -> list[Stream]:
        """Every metric that the experiment has ever had, in the order of their numbers."""
        found = (model_defined_by(each.definition) for each in self.table.metrics)
        return [each for each in found if isinstance(each, Stream)]

    def number_of(self, metric: Stream) -> int:
        """The metric's number. A new one is added, and is owed every user with a total of 0."""
        names, metrics = [each.name for each in self.metrics], self.table.metrics
        if metric.name not in names:
            metrics.append(Metric(metric.definition))
            for key in self.keys.values():
                key.accounts[metric.metric] = Account(owed=key.users)
            self._changed.update(self.keys)
        number = [*names, metric.name].index(metric.name)
        if not metrics[number].events:  # Its settings may change until it has had an event.
            metrics[number].definition = metric.definition
        return number

    def places_of(self, pairs: Iterable[tuple[str, str]]) -> Iterator[tuple[int, int]]:
        """The numbers of each key and variant, or (0, 0) if there is no room for another."""
        room = limits.EXPERIMENT_KEYS - sum(bool(key.variants) for key in self.keys.values())
        for name, variant in pairs:
            if not ((key := self.keys.get(name)) and key.variants):
                if (room := room - 1) < 0:
                    yield 0, 0
                    continue
                key = self.keys[name] = key or self._new_key()
            if variant not in key.variants and len(key.variants) < limits.VARIANTS:
                key.variants = [*key.variants, variant]
                self._changed.add(name)
            yield (key.number, key.variants.index(variant)) if variant in key.variants else (0, 0)

    def enrol(self, name: str, times: Floats, arms: np.ndarray, counts: Floats) -> None:
        """The counts are what each row adds to the users, and to those in several arms."""
        key = self.keys[name]
        users = (key.users or Sums()).with_users(times, arms)
        sums = users.of_rows(times, arms, counts)
        key.users, ends = users.plus(sums), [*key.times, float(times.min()), float(times.max())]
        key.times = [min(ends), max(ends)]
        self.owe(name, self.metrics, sums)

    def owe(self, name: str, metrics: list[Stream], sums: Sums) -> None:
        self._changed.add(name)
        for account in (self.keys[name].accounts[each.metric] for each in metrics):
            if not account.is_closed:
                account.owed = account.owed.plus(sums) if account.owed else sums

    def drop(self, drop: Drop, metrics: list[Stream]) -> None:
        """End the round for a metric. The users go once it has ended for all of `metrics`."""
        key = self.keys.get(drop.key) or self._new_key()
        if drop.round is not None and drop.round != key.round:
            if drop.round < key.round:
                return
            key = self._new_key(drop.round)
        still_open = {name for name, account in key.accounts.items() if not account.is_closed}
        others = {each.metric for each in metrics} & still_open - {drop.metric}
        is_over = drop.metric is None or not others
        for metric in self.metrics:
            if metric.metric in still_open and (is_over or metric.metric == drop.metric):
                key.accounts[metric.metric] = Account(is_closed=True)
                end = Changes(metric.definition, self._partition, key.round, drop.command)
                self._ends.append((f"{drop.key}/{metric.metric}", end))
        if is_over:
            key, self.table.swept = self._new_key(key.round + 1), 0
            self.rounds_ended += 1
        self.keys[drop.key] = key
        self._changed.add(drop.key)
        if is_over and not self.has_users:
            self.table.forget_checks()

    def settle(self, warnings: dict[Stream, list[str]], now: float) -> Iterator[Addressed]:
        """Yield what is owed to the metrics in `warnings`. Any other's waits until it is back."""
        ends, self._ends = self._ends, []
        yield from ends
        busy = [name for name in sorted(self._changed) if self._is_owed(name, warnings)]
        absent = [each for each in self.metrics if each.name not in {e.name for e in warnings}]
        for name in busy:
            self.keys[name].busy_at = now
            # A metric that comes back must hear that the experiment was busy, or it would expire.
            self.owe(name, absent, Sums())
        for metric, texts in warnings.items():
            own = self.table.metrics[self.number_of(metric)]
            if (checks := self._checks_of(own)).differ_from(own.checks) or texts != own.warnings:
                own.checks, own.warnings = checks, texts
                since = now - min(_RECENT, metric.idle_seconds / 10)
                names = [name for name, key in self.keys.items() if key.busy_at >= since]
            elif metric.expire_after:  # An experiment expires as a whole, quiet metrics and all.
                names = busy
            else:
                names = [name for name in busy if self._is_owed(name, [metric])]
            for name in names:
                yield from self._changes_for(name, metric, checks, texts)

    def save(self) -> None:
        records = {name: self.keys[name].to_bytes() for name in self._changed}
        records[""], self._changed = self.table.to_bytes(), set()
        keys = [self._prefix + name.encode() for name in records]
        for key, was, body in zip(keys, self._store.get(keys), records.values(), strict=True):
            if was is None or was[:-4] != body:
                self._store.put(key, was, body)

    def _changes_for(
        self, name: str, metric: Stream, checks: Checks, warnings: list[str]
    ) -> Iterator[Addressed]:
        key = self.keys[name]
        if (account := key.accounts[metric.metric]).is_closed:
            return
        changes = Changes(
            metric.definition,
            self._partition,
            key.round,
            step=account.step,
            variants=key.variants,
            sums=(account.owed or Sums()).to_bytes(),
            times=key.times,
            late=key.late,
            checks=checks,
            warnings=warnings,
        )
        account.step, account.owed = account.step + 1, None
        self._changed.add(name)
        yield f"{name}/{metric.metric}", changes

    def _checks_of(self, metric: Metric) -> Checks:
        all_events = sum(each.events for each in self.table.metrics)
        assigned = min(metric.assigned, metric.events)
        return Checks(metric.events, assigned, metric.late, self.table.busiest, all_events)

    def _is_owed(self, name: str, metrics: Iterable[Stream]) -> bool:
        return any(self.keys[name].accounts[each.metric].owed for each in metrics)

    def _new_key(self, round: int = 0) -> Key:
        self.table.numbers += 1
        return Key(self.table.numbers, round, accounts={e.metric: Account() for e in self.metrics})
