"""What a gate asks, and how its levels' answers come to one verdict."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple, get_args

from core.settings import Settings

Verdict = Literal["fail", "undecided", "pass", "no_data"]  # They are in order of precedence.
Worse = Literal["higher", "lower"]
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)


class Finding(NamedTuple):
    verdict: Verdict
    reason: str


@dataclass(frozen=True)
class Question:
    worse: Worse
    margin: float = 0

    def __post_init__(self) -> None:
        if self.worse not in get_args(Worse):
            raise ValueError(f'worse must be "higher" or "lower", not {self.worse!r}')
        limit, margin = 1 if self.worse == "lower" else math.inf, self.margin
        if isinstance(margin, bool) or not (isinstance(margin, Real) and 0 <= margin < limit):
            wanted = "a share from 0" + " to below 1" * (limit == 1)
            raise ValueError(f"margin must be {wanted}, like 0.05 for 5%, not {margin!r}")

    @property
    def sign(self) -> int:
        return 1 if self.worse == "higher" else -1

    def finding(self, verdict: Verdict, level: str, reference: str, more: str = "") -> Finding:
        amount = f"{100 * self.margin:g}% " * bool(self.margin)
        bound = f"{amount}{'above' if self.worse == 'higher' else 'below'} {reference}"
        if verdict == "fail":
            text = f"is surely {'more than ' * bool(amount)}{bound}"
        elif verdict == "pass":
            text = f"is surely no more than {bound}"
            text = text if amount else f"is surely better than {reference}"
        else:
            text = f"may or may not be {'more than ' * bool(amount)}{bound}"
        return Finding(verdict, f"{level} {text}{more}.")


def check(settings: Settings) -> None:
    if not (settings.intercept and settings.method == "newton"):
        raise ValueError("a gate needs an intercept and method='newton'")
    if settings.half_life:
        raise ValueError("a gate cannot be watched safely under half_life; set window in its place")


def together(findings: Iterable[Finding], reference: str, where: str = "") -> Finding:
    """Combine the findings of the levels that have rows into one."""
    found = list(findings)
    for verdict in VERDICTS:
        if reasons := [each.reason for each in found if each.verdict == verdict]:
            return Finding(verdict, " ".join(reasons[:3]))
    return Finding("no_data", f"No level but {reference} has rows{where}.")
