"""One [[experiment]] table in one partition of the stage: from its rows to its keys' accounts."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from core.arrays import Floats
from core.units import Sums
from streamci.block.texts import Texts
from streamci.config import Stream
from streamci.units.accounts import Accounts
from streamci.units.batch import Batch, Columns
from streamci.units.join import Join
from streamci.units.store import Page, Store

_PAGE = 500  # So many users are worked on between two pauses.
_MICROSECONDS = 1e6
_ASSIGNMENT = -1  # It stands in place of a metric's number.


class Experiment:
    def __init__(self, name: str, partition: int, store: Store):
        self.name, self._store, self._prefix = name, store, f"{name}/".encode()
        self.accounts = Accounts(name, partition, store)
        self.outcomes: Counter[tuple[str, str]] = Counter()  # They are by stream and outcome.

    def join(self, batch: Batch, now: float) -> Iterator[None]:
        """Apply the batch's rows to their users. It pauses after each page of them."""
        parts = [self._rows_of(*each, batch.texts) for each in batch.streams(self.name)]
        codes, rows = (np.concatenate(each) for each in zip(*parts, strict=True))
        codes, owners = np.unique(codes, return_inverse=True)
        users = [self._prefix + each.encode() for each in batch.texts.decode(codes.tolist())]
        order = sorted(range(len(users)), key=users.__getitem__)  # RocksDB is quickest so.
        owners, users = np.argsort(order)[owners], [users[each] for each in order]
        rows = rows[np.argsort(owners, kind="stable")]
        starts, join = np.r_[0, np.cumsum(np.bincount(owners))], self._begin(self._rules(), now)
        for first in range(0, len(users), _PAGE):
            join.add(users[first : first + _PAGE], starts[first : first + _PAGE + 1], rows)
            yield
        self._count(join)
        self._owe(join)

    def sweep(self, page: Page, cutoffs: dict[str, float]) -> None:
        """Forget dropped users, and the events that were stored before their metric's cutoff."""
        times = [cutoffs.get(each.name, -math.inf) for each in self.accounts.metrics]
        self._begin(rules := self._rules(), 0).sweep(page, np.array(times))
        for metric, horizon in zip(self.accounts.table.metrics, rules[:, -1], strict=True):
            metric.horizon = float(horizon)

    def pages(self) -> Iterator[Page]:
        return self._store.records.pages(self._prefix)

    def _rows_of(self, stream: Stream, columns: Columns, texts: Texts) -> tuple[Floats, Floats]:
        """Each row's user, and the columns that the join takes."""
        rows = np.zeros((len(columns["y"]), 7))
        metric, time, identity, amount, per, key, _ = rows.T
        time[:] = np.round(_MICROSECONDS * columns["time"])
        if stream.metric:
            metric[:], identity[:] = self.accounts.number_of(stream), columns.get("id", 0)
            amount[:], per[:] = columns["y"], columns.get("exposure", 0)
            return columns["cluster"], rows
        pairs = columns["key"].astype(np.int64) * len(texts) + columns["variant"]
        pairs, owners = np.unique(pairs, return_inverse=True)
        names, variants = (texts.decode(each.tolist()) for each in np.divmod(pairs, len(texts)))
        places = np.array(list(self.accounts.places_of(zip(names, variants, strict=True))))
        metric[:], rows[:, -2:] = _ASSIGNMENT, places[owners]
        fits = key > 0
        self.outcomes[self.name, "counted"] += int(fits.sum())
        self.outcomes[self.name, "overflow"] += int((~fits).sum())
        return columns["cluster"][fits], rows[fits]

    def _rules(self) -> Floats:
        """Each metric's cap, its times after and before an assignment, and its horizon."""
        accounts, rules = self.accounts, np.empty((len(self.accounts.table.metrics), 4))
        for row, stream, own in zip(rules, accounts.metrics, accounts.table.metrics, strict=True):
            spans = np.array([stream.mapping.within or math.inf, stream.mapping.before or 0])
            row[:] = stream.cap or math.inf, *np.round(_MICROSECONDS * spans), own.horizon
        return rules

    def _begin(self, rules: Floats, now: float) -> Join:
        arms = {key.number: key.variants for key in self.accounts.keys.values()}
        return Join(self._store, arms, rules, math.ceil(now))

    def _count(self, join: Join) -> None:
        table, counts = self.accounts.table, join.counts.astype(int).tolist()
        for stream, metric, found in zip(self.accounts.metrics, table.metrics, counts, strict=True):
            counted, repeated, late, assigned = found
            for outcome, count in ("counted", counted), ("repeated", repeated), ("late", late):
                self.outcomes[stream.name, outcome] += count
            metric.events, metric.late = metric.events + counted, metric.late + late
            metric.assigned += assigned
        self.outcomes[self.name, "counted"] -= len(join.late)
        self.outcomes[self.name, "late"] += len(join.late)
        if (events := join.busiest[0]) > table.busiest[1]:
            table.busiest = join.busiest[1].removeprefix(self._prefix).decode()[:60], events

    def _owe(self, join: Join) -> None:
        accounts, metrics = self.accounts, self.accounts.metrics
        names = {key.number: name for name, key in accounts.keys.items()}
        for number, count in Counter(join.late).items():
            accounts.keys[names[number]].late += count
            accounts.owe(names[number], metrics, Sums())
        for number, rows in _grouped(join.pop_changes(), 0):
            name = names[number]
            for metric, own in _grouped(rows, 1):  # The assignments come first, and make the bins.
                arms, times = own[:, 2].astype(np.int64), own[:, 3] / _MICROSECONDS
                signs, totals = own[:, 4], own[:, 5:]
                if metric == _ASSIGNMENT:
                    accounts.enrol(name, times, arms, np.array([signs, signs * totals[:, 0]]))
                elif users := accounts.keys[name].users:
                    terms = metrics[metric].variables.of_rows(signs, totals)
                    accounts.owe(name, [metrics[metric]], users.of_rows(times, arms, terms))


def _grouped(rows: Floats, column: int) -> Iterator[tuple[int, Floats]]:
    """The rows of each value of a column, in the order of those."""
    rows = rows[np.argsort(rows[:, column].astype(np.int32), kind="stable")]
    starts = np.flatnonzero(np.diff(rows[:, column], prepend=-2))
    return zip(map(int, rows[starts, column]), np.split(rows, starts[1:]), strict=False)
