"""What the page takes from an update. Anyone may have written to the topic, so it is checked."""

import re
import unicodedata
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated, Literal
from urllib.parse import unquote

from msgspec import UNSET, Meta, Struct, UnsetType, json, structs

Kind = Literal["lift", "contrasts", "coefficients"]
KINDS: tuple[Kind, ...] = "lift", "contrasts", "coefficients"
_Count = Annotated[int, Meta(ge=-1, le=(1 << 63) - 1)]  # as SQLite's integers
_DIGITS = re.compile(r"[0-9]+")


class Interval(Struct, omit_defaults=True, gc=False):
    name: str
    status: str
    estimate: float | None = None
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None  # release 1.0.0 has none
    widening: float | None = None
    q_values: dict[str, float] | None = None  # A saved page has those of its comparisons.

    def __post_init__(self) -> None:
        if self.status != "ok":
            self.withhold(self.status)
        elif self.estimate is None or self.lower is None or self.upper is None:
            raise ValueError("an ok interval lacks a number")
        elif self.lower > self.upper:
            raise ValueError("an interval's bounds are the wrong way round")

    def withhold(self, status: str) -> None:
        """The estimate goes too: on a page, a number with no interval would look certain."""
        self.status = status
        self.estimate = self.std_error = self.lower = self.upper = None
        self.p_value = self.widening = None


class Source(Struct):
    partition: _Count
    offset: _Count


class Region(Struct):
    status: str
    point: dict[str, float]
    contains: bool | None


class Stop(Struct):
    rule: str
    met: bool
    n: int | None
    frozen: bool


class Gate(Struct):
    verdict: str
    reason: str


class Arm(Struct, gc=False):
    level: str
    n: int


class Caution(Struct, gc=False):
    code: str
    text: str


class Span(Struct, gc=False):
    first: datetime
    last: datetime


class Update(Struct, omit_defaults=True):
    schema: Literal[1]
    key: str
    model: str
    status: str
    n: _Count
    level: Annotated[float, Meta(gt=0, lt=1)]
    always_valid: bool
    loss: str | None
    method: str
    covariance: str
    coefficients: list[Interval]
    source: Source | None
    contrasts: list[Interval] = []
    lift: list[Interval] = []
    reference: dict[str, str] = {}
    region: Region | None = None
    stop: Stop | None = None
    quantile: float | None = None
    half_life: float | str | None = None
    window: str | None = None
    period: float | str | None = None
    gate: Gate | None = None
    worse: str | None = None
    margin: float | None = None
    arms: list[Arm] = []
    warnings: list[Caution] = []
    time: Span | None = None
    run: int | None = None  # Release 1.1.0 has none.
    unassigned: float | UnsetType | None = UNSET  # Only an experiment's metric has it.
    late: int = 0
    advice: str | None = None

    def __post_init__(self) -> None:
        if self.status != "ok":
            self.withhold(self.status)

    def intervals(self) -> Iterator[tuple[Kind, Interval]]:
        for kind in KINDS:
            yield from ((kind, each) for each in getattr(self, kind))

    def main(self) -> tuple[Kind, Interval] | None:
        """The effect that stands for the key in a list. Of several lifts it is the plainest."""
        if self.lift:
            return "lift", min(self.lift, key=lambda each: (each.status != "ok", each.p_value or 0))
        if self.contrasts:
            return "contrasts", self.contrasts[0]
        for each in self.coefficients:
            if each.name != "intercept":
                return "coefficients", each
        return ("coefficients", self.coefficients[0]) if self.coefficients else None

    def state(self) -> str:
        """Its status, or the reason for which a lift or its main effect is withheld."""
        if self.status != "ok" or not (main := self.main()):
            return self.status
        for each in self.lift:
            if each.status != "ok":
                return each.status
        return main[1].status

    def experiment(self) -> str | None:
        return None if self.unassigned is UNSET else self.key.rpartition("/")[0]

    def fit(self) -> int:
        """Updates that differ in this do not belong in one history."""
        promise, fit = (self.level, self.always_valid), (self.loss, self.quantile, self.method)
        return hash((self.model, self.run, promise, fit, self.covariance, *self.reference.items()))

    def bare(self) -> "Update":
        return structs.replace(self, coefficients=[], contrasts=[], lift=[])

    def withhold(self, status: str) -> None:
        self.status = status
        for _, interval in self.intervals():
            if interval.status == "ok":
                interval.withhold(status)


decode = json.Decoder(Update).decode
encode = json.Encoder().encode


def read(value: bytes) -> Update | None:
    """None for a message that no worker wrote."""
    try:
        return decode(value)
    except (ValueError, RecursionError):
        return None


def baseline(name: str, reference: dict[str, str]) -> list[str]:
    """The levels that a coefficient such as variant[B]:device[ios] is measured against."""
    return [level for category, level in reference.items() if f":{category}[" in f":{name}"]


def folded(text: str) -> str:
    """The form in which text is searched: without case, accents or percent-encoding."""
    text = unquote(text).casefold()
    if text.isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def in_order(intervals: list[Interval]) -> list[Interval]:
    """The features keep their order, and each one's levels are sorted."""
    features = list(dict.fromkeys(each.name.partition("[")[0] for each in intervals))
    places = {name: place for place, name in enumerate(features)}
    return sorted(intervals, key=lambda e: (places[e.name.partition("[")[0]], rank(e.name)))


def rank(key: str) -> str:
    """Sorts as people do, with shop-9 before shop-10."""
    return _DIGITS.sub(lambda digits: f"{len(digits[0]):04}{digits[0]}", key.lower())
