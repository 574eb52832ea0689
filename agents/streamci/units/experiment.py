"""One [[experiment]] table in one partition of the stage: its keys, and what they are owed."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from core.arrays import Floats
from core.units import Sums
from streamci import limits
from streamci.block.texts import Texts
from streamci.config import Stream, model_defined_by
from streamci.units.batch import Batch, Columns
from streamci.units.join import Join
from streamci.units.messages import JOIN_OUTCOMES, Changes, Checks, Drop
from streamci.units.records import OWN, Account, Key, Metric, Table
from streamci.units.store import Page, Store

_PAGE = 2000  # So many users are worked on between two pauses.
_MICROSECONDS = 1e6
_RECENT = (
    3600  # A key that has been quiet for longer is left to expire, with the checks that it has.
)


class Experiment:
    def __init__(self, name: str, partition: int, store: Store):
        self.name, self._partition, self._store = name, partition, store
        self._prefix, self._own = f"{name}/".encode(), OWN + f"{name}/".encode()
        stored = {key: each[:-4] for page in store.records.pages(self._own) for key, each in page}
        self.table = Table.from_bytes(stored.pop(self._own)) if stored else Table()
        start = len(self._own)
        self._keys = {key[start:].decode(): Key.from_bytes(each) for key, each in stored.items()}
        # These keys' records are to be stored, and only they can be owed anything.
        self._changed = {
            n for n, key in self._keys.items() if any(e.owed for e in key.accounts.values())
        }
        self._ends: list[tuple[str, Changes]] = []
        self.drops = 0  # So many rounds have ended since it was loaded.
        self.outcomes: Counter[tuple[str, str]] = Counter()  # by stream and outcome

    @property
    def has_users(self) -> bool:
        return any(key.users for key in self._keys.values())

    @property
    def warning(self) -> str:
        most = f"{limits.EXPERIMENT_KEYS:,} keys, or {limits.VARIANTS} variants in one"
        text = f"Some assignments were left out, as an experiment has at most {most}. Is one an ID?"
        return text if self.table.overflow else ""

    @property
    def metrics(self) -> list[Stream]:
        found = (model_defined_by(each.definition) for each in self.table.metrics)
        return [each for each in found if isinstance(each, Stream)]

    def number_of(self, metric: Stream) -> int:
        """A new metric is owed all the users so far, each with a total of 0."""
        names, metrics = [each.name for each in self.metrics], self.table.metrics
        if metric.name not in names:
            metrics.append(Metric(metric.definition))
            for name, key in self._keys.items():
                key.accounts[metric.metric] = Account(owed=key.users)
                self._changed.add(name)
        number = [*names, metric.name].index(metric.name)
        if not metrics[number].events:  # Its settings may change until it has had an event.
            metrics[number].definition = metric.definition
        return number

    def drop(self, drop: Drop, metrics: list[Stream]) -> None:
        """The users go once the round has ended for all these metrics, which are the config's."""
        key = self._keys.get(drop.key) or self._new_key()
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
            self.drops += 1
        self._keys[drop.key] = key
        self._changed.add(drop.key)

    def join(self, batch: Batch, now: float) -> Iterator[None]:
        """Apply the batch's rows to their users. It pauses after each page of them."""
        parts = [self._rows_of(*each, batch.texts) for each in batch.streams(self.name)]
        codes, rows = (np.concatenate(each) for each in zip(*parts, strict=True))
        codes, owners = np.unique(codes, return_inverse=True)
        users = [self._prefix + each.encode() for each in batch.texts.decode(codes.tolist())]
        order = sorted(range(len(users)), key=users.__getitem__)  # RocksDB is quickest so.
        owners, users = np.argsort(order)[owners], [users[each] for each in order]
        rows = rows[np.argsort(owners, kind="stable")]
        starts, join = np.r_[0, np.cumsum(np.bincount(owners))], self._begin(now)[0]
        for first in range(0, len(users), _PAGE):
            join.add(users[first : first + _PAGE], starts[first : first + _PAGE + 1], rows)
            yield
        self._count(join)
        self._owe(join.pop_changes())

    def sweep(self, page: Page, cutoffs: dict[str, float]) -> None:
        """Forget dropped users, and the events that were stored before their metric's cutoff."""
        join, rules = self._begin(0)
        join.sweep(page, np.array([cutoffs.get(each.name, -math.inf) for each in self.metrics]))
        for metric, horizon in zip(self.table.metrics, rules[:, -1].tolist(), strict=True):
            metric.horizon = horizon

    def pages(self) -> Iterator[Page]:
        return self._store.records.pages(self._prefix)

    def changes(
        self, warnings: dict[Stream, list[str]], now: float
    ) -> Iterator[tuple[str, Changes]]:
        """What is owed to the keys of these metrics. That of any other waits for its return."""
        ends, self._ends = self._ends, []
        yield from ends
        busy = [
            e for e in sorted(self._changed) if any(a.owed for a in self._accounts(e, warnings))
        ]
        for name in busy:
            self._keys[name].busy_at = now
        for metric, texts in warnings.items():
            own = self.table.metrics[self.number_of(metric)]
            checks, told = self._checks_of(own), list[str]()
            if checks.differ_from(own.checks) or texts != own.warnings:
                own.checks, own.warnings = checks, texts
                since = now - min(_RECENT, metric.idle_seconds / 10)
                told = [name for name, key in self._keys.items() if key.busy_at >= since]
            for name in told or busy:
                key, (account,) = self._keys[name], self._accounts(name, [metric])
                # An experiment expires as a whole, so a busy metric keeps a quiet one's key.
                if (told or account.owed or metric.expire_after) and not account.is_closed:
                    changes = Changes(
                        metric.definition, self._partition, key.round, step=account.step
                    )
                    changes.variants, changes.sums = (
                        key.variants,
                        (account.owed or Sums()).to_bytes(),
                    )
                    changes.times, changes.late = key.times, key.late
                    changes.checks, changes.warnings = checks, texts
                    account.step, account.owed = account.step + 1, None
                    self._changed.add(name)
                    yield f"{name}/{metric.metric}", changes

    def save(self) -> None:
        records = {name.encode(): self._keys[name].to_bytes() for name in self._changed}
        records[b""], self._changed = self.table.to_bytes(), set()
        keys = [self._own + each for each in records]
        for key, was, body in zip(keys, self._store.get(keys), records.values(), strict=True):
            if was is None or was[:-4] != body:
                self._store.put(key, was, body)

    def _checks_of(self, metric: Metric) -> Checks:
        all_events, assigned = (
            sum(e.events for e in self.table.metrics),
            min(metric.assigned, metric.events),
        )
        return Checks(metric.events, assigned, metric.late, self.table.busiest, all_events)

    def _accounts(self, name: str, metrics: Iterable[Stream]) -> list[Account]:
        return [self._keys[name].accounts[each.metric] for each in metrics]

    def _add_owed(self, name: str, metrics: list[Stream], sums: Sums) -> None:
        self._changed.add(name)
        for account in self._accounts(name, metrics):
            if not account.is_closed:
                account.owed = account.owed.plus(sums) if account.owed else sums

    def _new_key(self, round: int = 0) -> Key:
        self.table.numbers += 1
        return Key(self.table.numbers, round, accounts={e.metric: Account() for e in self.metrics})

    def _rows_of(self, stream: Stream, columns: Columns, texts: Texts) -> tuple[Floats, Floats]:
        """Each row's user, and the columns that the join takes."""
        rows = np.zeros((len(columns["y"]), 7))
        rows[:, 1] = np.round(_MICROSECONDS * columns["time"])
        if stream.metric:
            rows[:, 0], rows[:, 2] = self.number_of(stream), columns.get("id", 0)
            rows[:, 3], rows[:, 4] = columns["y"], columns.get("exposure", 0)
            return columns["cluster"], rows
        pairs, places = np.unique(
            columns["key"].astype(np.int64) * len(texts) + columns["variant"], return_inverse=True
        )
        names = zip(*(texts.decode(e.tolist()) for e in np.divmod(pairs, len(texts))), strict=True)
        rows[:, 0], rows[:, 5:] = -1, np.array([self._place_of(*each) for each in names])[places]
        fits = rows[:, 5] > 0
        self.table.overflow += (overflow := int((~fits).sum()))
        self.outcomes.update({(self.name, "counted"): len(rows) - overflow})
        self.outcomes.update({(self.name, "overflow"): overflow})
        return columns["cluster"][fits], rows[fits]

    def _place_of(self, name: str, variant: str) -> tuple[int, int]:
        """The key's number and the arm's, or zeros beyond a limit."""
        if name not in self._keys and len(self._keys) < limits.EXPERIMENT_KEYS:
            self._keys[name] = self._new_key()
        if not (key := self._keys.get(name)):
            return 0, 0
        if variant not in key.variants and len(key.variants) < limits.VARIANTS:
            key.variants = [*key.variants, variant]
            self._changed.add(name)
        return (key.number, key.variants.index(variant)) if variant in key.variants else (0, 0)

    def _begin(self, now: float) -> tuple[Join, Floats]:
        rules = np.empty((len(self.table.metrics), 4))
        for row, stream, metric in zip(rules, self.metrics, self.table.metrics, strict=True):
            spans = np.array([stream.mapping.within or math.inf, stream.mapping.before or 0])
            row[:] = stream.cap or math.inf, *np.round(_MICROSECONDS * spans), metric.horizon
        arms = {key.number: key.variants for key in self._keys.values()}
        return Join(self._store, arms, rules, math.ceil(now)), rules

    def _count(self, join: Join) -> None:
        counts, table = join.counts.astype(int).tolist(), self.table
        for stream, metric, found in zip(self.metrics, table.metrics, counts, strict=True):
            self.outcomes.update(
                {(stream.name, e): found[j] for j, e in enumerate(JOIN_OUTCOMES[:3])}
            )
            metric.events, metric.late = metric.events + found[0], metric.late + found[2]
            metric.assigned += found[3]
        late = Counter(join.late)
        for name in (
            [name for name, key in self._keys.items() if key.number in late] if late else ()
        ):
            self._keys[name].late += late[self._keys[name].number]
            self._add_owed(name, self.metrics, Sums())
        self.outcomes[self.name, "counted"] -= late.total()
        self.outcomes[self.name, "late"] += late.total()
        if (count := join.busiest[0]) > table.busiest[1]:
            table.busiest = join.busiest[1][len(self._prefix) :].decode()[:60], count

    def _owe(self, changes: Floats) -> None:
        names, metrics = {key.number: name for name, key in self._keys.items()}, self.metrics
        for number, rows in _grouped(changes, 0):
            key = self._keys[names[number]]
            for metric, own in _grouped(rows, 1):  # The enrolments, as metric -1, come first.
                arms, times, signs = (
                    own[:, 2].astype(np.int64),
                    own[:, 3] / _MICROSECONDS,
                    own[:, 4],
                )
                users, owing = key.users or Sums(), metrics if metric < 0 else [metrics[metric]]
                if metric < 0:
                    users = users.with_users(times, arms)
                    sums = users.of_rows(times, arms, np.array([signs, signs * own[:, 5]]))
                    key.users, ends = users.plus(sums), [*key.times, times.min(), times.max()]
                    key.times = [float(min(ends)), float(max(ends))]
                else:
                    sums = users.of_rows(times, arms, owing[0].variables.of_rows(signs, own[:, 5:]))
                self._add_owed(names[number], owing, sums)


def _grouped(rows: Floats, column: int) -> Iterator[tuple[int, Floats]]:
    """The rows of each value of a column, in the order of those."""
    rows = rows[np.argsort(rows[:, column].astype(np.int32), kind="stable")]
    starts = np.flatnonzero(np.diff(rows[:, column], prepend=-2))
    return zip(map(int, rows[starts, column]), np.split(rows, starts[1:]), strict=False)
