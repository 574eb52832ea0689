"""The verdict on a window, from its slices.

Each level is compared with the reference among rows that share a slice and any other categories.
So a cycle, an incident that hits both, or a ramp, changes nothing.
"""

import math
from collections.abc import Sequence

import numpy as np

from core import _kernel
from core.arrays import Flags, Floats
from core.cells.table import are_binary
from core.gates import bounds
from core.gates.clusters import Clustering, design_effects
from core.gates.question import Finding, Question, Verdict, together
from core.recent import SLICES, Slices
from core.recent.slices import PATTERN, ROWS, SLICE, THRESHOLDS, E, Y, by_number
from core.settings import Settings

_SUMS = [ROWS, *range(E, THRESHOLDS)]
_SPANS = np.array(list(bounds.SPANS))
_AGE = 2.0**32  # A stratum's number is its slice's age times this, plus its columns' bits.
# A level needs this many rows to pass, and is missing if it has none where this many were expected.
_FEWEST_ROWS = 20
_SUSPECT = 2.5  # No level passes while a recent span has this much evidence against it.


def of_window(
    settings: Settings,
    slices: Slices,
    question: Question,
    columns: Sequence[int],
    names: Sequence[str],
    now: float = -math.inf,
) -> Finding:
    """`names` has the reference and then each column's level. Slices have run out by `now`."""
    where, window = f" in the last {settings.window}", settings.window_seconds or 1
    if now > (slices.newest + 1) * window / SLICES:
        slices = slices.between(math.floor(now / (window / SLICES)) - SLICES + 1, math.inf)
    if not slices.tracked[columns].all():
        return Finding("undecided", "A level's column is not 0 or 1, or there are too many cells.")
    levels = slices.X[:, columns] != 0
    is_base = ~levels.any(axis=1)
    if not is_base.any():
        return Finding("no_data", f"The reference, {names[0]}, has no rows{where}.")
    # A column that the reference never has is a level's own, or a product with that.
    others = slices.X[:, 1:][:, slices.X[is_base, 1:].any(axis=0)]
    ages, bits = slices.newest - slices.parts[:, SLICE], 2.0 ** np.arange(others.shape[1])
    strata, present = ages * _AGE + others @ bits, np.flatnonzero(levels.any(axis=0)).tolist()
    findings = []
    for j in present:
        pair = _Pair(settings, slices, strata, is_base, levels[:, j])
        verdict, more = pair.judge(question, (1 - settings.level) / len(present))
        findings.append(question.finding(verdict, names[j + 1], names[0], more))
    return together(findings, names[0], where)


class _Pair:
    """The reference and one level."""

    def __init__(
        self, settings: Settings, slices: Slices, strata: Floats, is_base: Flags, is_arm: Flags
    ):
        self._settings, self._slices, self._arms = settings, slices, (is_base, is_arm)
        names, numbers = np.unique(strata, return_inverse=True)
        self._numbers = np.where(is_base | is_arm, 2 * numbers + is_arm, 2 * len(names))
        sums = by_number(slices.parts[:, _SUMS], self._numbers, 2 * len(names) + 1)
        self._sums = sums[:-1].reshape(len(names), 2, -1)
        self._ends = np.searchsorted(names, _SPANS * _AGE)

    def judge(self, question: Question, chance: float) -> tuple[Verdict, str]:
        """The verdict and the end of its reason. `chance` is that of a false fail in a day."""
        settings, rows = self._settings, self._sums[:, :, 0]
        if not (compared := rows[rows.all(axis=1)].sum(axis=0)).any():
            return "undecided", ": they have no rows side by side"
        if not (clustering := design_effects(self._slices, self._arms)):
            return "undecided", ": the clusters are too few"
        ratio = 1 + question.sign * question.margin * (-1 if self._is_baseline_negative() else 1)
        if ratio <= 0:
            return "undecided", ": the baseline is negative"
        evidence = question.sign * np.array(self._evidence(ratio, clustering.effects))
        if (excess := self._excess(evidence, clustering, chance)).max() > 0:
            seconds = _SPANS[excess.argmax()] * (settings.window_seconds or 1) / SLICES
            return "fail", f", over at most the last {_length(seconds)}"
        lately, total = rows[: self._ends[1]].sum(axis=0), rows.sum(axis=0)
        if (is_missed := (lately == 0) & (total * (lately / total).max() > _FEWEST_ROWS)).any():
            return "undecided", f": {'the latter' if is_missed[0] else 'it'} has had no rows lately"
        evidence = _as_normal(evidence, clustering.degrees)
        is_within = -evidence[-1] > bounds.to_pass(1 - settings.level) and evidence.max() < _SUSPECT
        return "pass" if is_within and compared.min() >= _FEWEST_ROWS else "undecided", ""

    def _excess(self, evidence: Floats, clustering: Clustering, chance: float) -> Floats:
        """For each span, how far the evidence is past what it takes to fail."""
        window, rows = self._settings.window_seconds or 1, np.r_[0, self._sums[:, 1, 0].cumsum()]
        excess = _as_normal(evidence, clustering.degrees) - bounds.to_fail(chance, window)
        if not clustering.is_lasting:
            return excess
        # A host's error is the same at each look, so only the rows' error needs the scan's bound.
        # The fewer rows a span has, the less the hosts' error counts beside theirs.
        rest = evidence - np.array(bounds.to_fail(chance / 2, window)) / clustering.overall**0.5
        rest /= np.sqrt(np.maximum(rows[self._ends], 1) / rows[-1])
        once = bounds.to_fail_once(chance / 2, window)
        return np.maximum(excess, _as_normal(rest, clustering.degrees) - once)

    def _is_baseline_negative(self) -> bool:
        slices, is_base = self._slices, self._arms[0]
        parts = slices.parts[is_base]
        if quantile := self._settings.quantile:
            is_below = (slices.bins[:, 3] < 0) & is_base[slices.bins[:, 0].astype(int)]
            return bool(slices.bins[is_below, 1].sum() > quantile * parts[:, E].sum())
        return bool(parts[:, Y].sum() + slices.origin * parts[:, E].sum() < 0)

    def _evidence(self, ratio: float, effects: Floats) -> list[float]:
        settings, slices = self._settings, self._slices
        if settings.quantile:
            bins = _unrounded(slices.bins)
            bins[:, 0] = numbers = self._numbers[bins[:, 0].astype(int)]
            bins[:, 2:] /= np.where(numbers & 1, ratio, 1)[:, None]
            bins = bins.take(np.argsort(bins[:, 2] + bins[:, 3]), axis=0)
            return _kernel.of_quantiles(self._sums, self._ends, bins, settings.quantile, effects)
        is_binary = are_binary(slices.parts[:, PATTERN:], slices.origin)
        power = 0 if is_binary else 2 if settings.loss == "linear" else 1
        return _kernel.of_means(self._sums, self._ends, slices.origin, ratio, power, effects)


def _as_normal(t: Floats, degrees: float) -> Floats:
    """This is Wallace's (1959) lower bound on the normal deviate that has Student's tail."""
    if degrees == math.inf:
        return t
    return np.asarray(np.sign(t) * np.sqrt((degrees - 0.5) * np.log1p(t**2 / degrees)))


def _unrounded(bins: Floats) -> Floats:
    """Each target is spread over its rounding step, or a ratio would jump between the steps."""
    gaps, bins = (bins[1:, 2] - bins[:-1, 3])[bins[1:, 0] == bins[:-1, 0]], bins.copy()
    if len(gaps := gaps[gaps > 0]):
        bins[:, 2:] += gaps.min() * np.array([-0.5, 0.5])
    return bins


def _length(seconds: float) -> str:
    units = ("d", 86_400), ("h", 3600), ("m", 60)
    unit, size = next((each for each in units if seconds >= 2 * each[1]), ("s", 1))
    return f"{math.ceil(seconds / size - 1e-9)}{unit}"
