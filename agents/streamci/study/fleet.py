"""How many of the keys that `--compare` marks are false alarms, and how many true ones it finds."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from core import Interval, Model
from core.arrays import Flags, Floats
from core.comparison import Against, Estimates, compare
from streamci.study.figures import mean
from streamci.study.report import Findings, Row, Table
from streamci.study.runs import Outcome, Runs

LEVEL, ROWS = 0.95, 1000
# For each target: B's usual lift, and by how much that of a key which differs is off.
LIFTS = {"normal": (0.03, 0.05), "conversion": (0.1, 0.5), "revenue": (0.1, 0.4)}


class Fleet(NamedTuple):
    name: str
    target: str = "normal"
    differing: float = 0.05  # This share of the keys differ.
    is_one_way: bool = False
    is_uneven: bool = False
    looks: int = 1  # With several, the keys are always-valid.
    against: Against = "fleet"
    keys: int = 2000


FLEETS = (
    Fleet("Normal target"),
    Fleet("All differ the same way", is_one_way=True),
    Fleet("100 to 10,000 rows a key", is_uneven=True),
    Fleet("Conversion", "conversion"),
    Fleet("Skewed revenue", "revenue"),
    Fleet("Always-valid, stopped at the worst of 4 looks", looks=4),
    Fleet("None differs", differing=0),
    Fleet("A/A tests, against zero", differing=0, against="zero"),
)


def fleet(runs: Runs) -> Findings:
    rows: list[Row] = []
    for each in FLEETS:
        found = runs.of(marked_keys, each._replace(keys=200) if runs.is_quick else each)
        rows.append({"Fleet": each.name} | {name: mean(found[name]) for name in found})
    yield Table("fleet", "Keys that are marked as differing", rows)


def marked_keys(fleet: Fleet, rng: Generator) -> Outcome:
    usual, gap = LIFTS[fleet.target]
    differs = np.arange(fleet.keys) < fleet.differing * fleet.keys
    ways = 1 if fleet.is_one_way else rng.choice([-1, 1], fleet.keys)
    lifts = usual * (fleet.against == "fleet") + gap * ways * differs
    looks = zip(*(_watch(fleet, lift, rng) for lift in lifts.tolist()), strict=True)
    outcomes = [_judged(each, differs, fleet) for each in looks]
    rate = "False discovery rate"
    return outcomes[-1] | {rate: max(each[rate] for each in outcomes)}


def _watch(fleet: Fleet, lift: float, rng: Generator) -> list[Interval]:
    model = Model(
        "logistic" if fleet.target == "conversion" else "linear", always_valid=fleet.looks > 1
    )
    rows, found = round(ROWS * 10 ** (rng.uniform(-1, 1) * fleet.is_uneven)), []
    for _ in range(fleet.looks):
        arms = rng.integers(2, size=rows)
        model.update(arms[:, None], _targets(fleet.target, 1 + lift * arms, rng))
        found.append(model.result().lift([1])[0])
    return found


def _targets(kind: str, means: Floats, rng: Generator) -> Floats:
    if kind == "conversion":
        return np.where(rng.random(len(means)) < 0.25 * means, 1.0, 0.0)
    noise = rng.normal(size=len(means))
    return np.asarray(means * np.exp(noise) if kind == "revenue" else means + 0.2 * noise)


def _judged(lifts: tuple[Interval, ...], differs: Flags, fleet: Fleet) -> dict[str, float]:
    is_ok, is_marked = np.array([e.status == "ok" for e in lifts]), np.zeros(len(lifts), bool)
    table = np.array([(*e[1:], e.p_value, LEVEL, fleet.looks > 1) for e in lifts])
    is_marked[is_ok] = compare(Estimates(*table[is_ok].T), fleet.against).q_values <= 1 - LEVEL
    return {
        "False discovery rate": (is_marked & ~differs).sum() / max(1, is_marked.sum()),
        "Power": is_marked[differs].mean() if differs.any() else np.nan,
        "ok": is_ok.mean(),
    }
