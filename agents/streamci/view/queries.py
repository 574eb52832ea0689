"""One page of each view, from the store. static/sources.js answers the same from a file."""

import re
from collections import Counter
from sqlite3 import Connection
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct, json, structs

from core.comparison import Against
from streamci import limits
from streamci.view import across
from streamci.view.updates import KINDS, Kind, Update, decode, folded, in_order, rank

PAGE_SIZES = {"keys": 50, "key": 24, "compare": 50}
Answer = dict[str, Any]
_KEY_ORDERS = {
    "attention": "verdict IS 'fail' DESC,",
    "key": "",
    "rows": "n DESC,",
    "updated": "time DESC,",
}
_MOST_WORDS = 100  # SQLite limits the depth of a condition
_MOST_MODELS = 200  # offered in the list's filter; a search finds any
_MOST_EXPERIMENTS = 12  # So many head the list.
_BODY = "(SELECT body FROM readings WHERE id = reading)"
_CHOSEN = """(
    (:status IS NULL OR state = :status OR (:status = 'withheld' AND state != 'ok'))
    AND (:verdict IS NULL OR verdict IS :verdict) AND warned >= :warned
)"""
_decode_brief = json.Decoder(across.Brief).decode


class _Paged(Struct, kw_only=True):
    find: Annotated[str, Meta(max_length=2000)] = ""
    page: Annotated[int, Meta(ge=1)] = 1

    @property
    def words(self) -> list[str]:
        return folded(self.find).split()[:_MOST_WORDS]

    def window(self, view: str, total: int) -> range:
        """The last page stands in for any beyond it, as keys may have gone since."""
        size = PAGE_SIZES[view]
        start = min(self.page - 1, max(0, total - 1) // size) * size
        return range(start, min(start + size, total))

    def matching(self) -> tuple[str, dict[str, Any]]:
        """A condition on the table of keys, and its parameters.

        A word with a * in it must match from the start of the key, or of one of its parts.
        """
        terms, values = ["1"], {}
        for name, word in ((f"word{j}", word) for j, word in enumerate(self.words)):
            terms.append(f"words GLOB :{name}" if "*" in word else f"instr(words, :{name})")
            values[name] = (
                "*[ /]" + re.sub(r"([\[?])", r"[\1]", word) + "*" if "*" in word else word
            )
        return " AND ".join(terms), values


class Keys(_Paged, kw_only=True):
    model: str | None = None
    status: str | None = None  # It may also be "withheld", for any but ok.
    verdict: str | None = None
    warned: bool = False
    sort: Literal["attention", "key", "rows", "updated"] = "attention"

    def answer(self, disk: Connection) -> Answer:
        where, values = self.matching()
        where = f"status NOT NULL AND model = coalesce(:model, model) AND {where}"
        values |= structs.asdict(self)
        counted = disk.execute(
            f"SELECT state, verdict, warned, {_CHOSEN}, count(*) FROM keys WHERE {where} "
            "GROUP BY 1, 2, 3",
            values,
        ).fetchall()
        experiments = disk.execute(
            "SELECT experiment, json_group_array(verdict) FROM keys WHERE experiment IN "
            f"(SELECT experiment FROM keys WHERE experiment NOT NULL AND {where}) "
            "AND status NOT NULL GROUP BY 1 "
            f"ORDER BY max(verdict IS 'fail') DESC, min(rank) LIMIT {_MOST_EXPERIMENTS}",
            values,
        ).fetchall()
        window = self.window("keys", total := sum(n for *_, is_chosen, n in counted if is_chosen))
        # With no failing gate to put first, the keys are in order already and need no sorting.
        has_failure = any(verdict == "fail" for _, verdict, *_ in counted)
        order = _KEY_ORDERS[self.sort] if has_failure or self.sort != "attention" else ""
        rows = disk.execute(
            f"SELECT status, time, {_BODY} FROM (SELECT status, time, reading FROM keys "
            f"WHERE {where} AND {_CHOSEN} ORDER BY {order} rank, key "
            f"LIMIT {len(window)} OFFSET {window.start})",
            values,
        )
        models = disk.execute(
            "SELECT DISTINCT model FROM keys WHERE status NOT NULL LIMIT ?", (_MOST_MODELS,)
        )
        return {
            "total": total,
            "start": window.start,
            "rows": [_listed(_shown(status, body), time) for status, time, body in rows],
            "models": sorted(model for (model,) in models),
            "counted": [(*kind, n) for *kind, _, n in counted],
            "experiments": [(name, json.decode(verdicts)) for name, verdicts in experiments],
        }


class Key(_Paged, kw_only=True):
    key: str

    def answer(self, disk: Connection) -> Answer:
        found = disk.execute(
            f"SELECT part, reading, time, status, {_BODY} FROM keys "
            "WHERE rank = ? AND key = ? AND status NOT NULL",
            (rank(self.key), self.key),
        ).fetchone()
        if not found:
            return {"update": None}
        part, reading, time, status, body = found
        update, words = _shown(status, body), self.words
        intervals = ((kind, each) for kind in KINDS for each in in_order(getattr(update, kind)))
        matches = [(k, each) for k, each in intervals if all(w in folded(each.name) for w in words)]
        window = self.window("key", len(matches))
        rows: list[Answer] = [
            {"kind": kind, "interval": interval, "history": []}
            for kind, interval in matches[window.start : window.stop]
        ]
        if update.status != "split":  # or it would be the history of some of the rows
            _add_history(disk, part, reading, rows)
        return {
            "update": update.bare(),
            "time": time,
            "total": len(matches),
            "start": window.start,
            "rows": rows,
        }


class Experiment(Struct):
    key: str

    def answer(self, disk: Connection) -> Answer:
        found = disk.execute(
            f"SELECT status, time, {_BODY} FROM keys WHERE experiment = ? AND status NOT NULL "
            "ORDER BY rank, key LIMIT ?",
            (self.key, limits.METRICS),
        ).fetchall()
        updates = [_shown(status, body) for status, _, body in found]
        return {"updates": updates, "time": max((time for _, time, _ in found), default=None)}


class Compare(_Paged, kw_only=True):
    """Within one model, as a name in another may be in other units or about another target.

    All its keys count for the q-values and the scale, whatever the search shows.
    """

    model: str
    kind: Kind
    name: str
    against: Against = "zero"
    sort: Literal["key", "highest", "lowest", "plainest"] = "key"

    def answer(self, disk: Connection) -> Answer:
        where, values = self.matching()
        column, keys = across.Column(self.kind, self.name), []
        for reading, status, is_match, body in disk.execute(
            f"SELECT reading, status, {where}, {_BODY} FROM keys "
            "WHERE status NOT NULL AND model = :model ORDER BY rank, key",
            values | {"model": self.model},
        ):
            column.add(_decode_brief(body), status)
            keys.append((reading, status, is_match))
        found = column.compare(self.against)
        shown = np.flatnonzero([is_match for _, _, is_match in keys])
        estimates = found.keys.estimate
        orders = {"highest": -estimates, "lowest": estimates, "plainest": found.p_values}
        if self.sort != "key":
            shown = shown[np.argsort(orders[self.sort][shown], kind="stable")]
        sides = np.nan_to_num(found.signs, nan=2).astype(int)
        names = "across", "above", "withheld", "below"
        window, rows = self.window("compare", len(shown)), []
        for place in shown[window.start : window.stop].tolist():
            reading, status, _ = keys[place]
            (body,) = disk.execute("SELECT body FROM readings WHERE id = ?", (reading,)).fetchone()
            interval = across.pick(update := _shown(status, body), self.kind, self.name)
            judged = {"q_value": float(found.q_values[place]), "side": names[sides[place]]}
            rows.append({"update": update.bare(), "interval": interval} | judged)
        return {
            "total": len(shown),
            "start": window.start,
            "rows": rows,
            "sides": {names[side]: n for side, n in Counter(sides[shown].tolist()).items()},
            "value": found.value,
            "extent": found.extent,
            "doubts": column.doubts(),
        }


Query = Keys | Key | Experiment | Compare


def _shown(status: str, body: bytes) -> Update:
    update = decode(body)
    if status != update.status:  # the store found it split
        update.withhold(status)
        update.advice = update.gate = None
    return update


def _listed(update: Update, time: float) -> Answer:
    kind, interval = update.main() or (None, None)
    own = {"key": update.key, "n": update.n, "state": update.state(), "time": time}
    return own | {"update": update.bare(), "kind": kind, "interval": interval}


def _add_history(disk: Connection, part: int, latest: int, rows: list[Answer]) -> None:
    """Each point has the rows, the interval, and the event time if there is one."""
    query = "SELECT place, id FROM readings WHERE part = ? AND id != ? ORDER BY place"
    for place, reading in disk.execute(query, (part, latest)).fetchall():
        (body,) = disk.execute("SELECT body FROM readings WHERE id = ?", (reading,)).fetchone()
        update = decode(body)
        earlier = {(kind, each.name): each for kind, each in update.intervals()}
        for row in rows:
            if then := earlier.get((row["kind"], row["interval"].name)):
                time = place if update.time else None
                row["history"].append((update.n, then.estimate, then.lower, then.upper, time))
