"""Two arms on a baseline that moves, and their true effect over the rows so far."""

import math
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Floats

BASELINES = "cycle", "trend", "step", "incident", "wander"
DESIGNS = "even", "small arm", "ramp", "ramp, no period", "switchback", "arm breaks"
TARGETS = "mean", "revenue", "logistic", "poisson", "p50", "p95", "p99", "rounded p50"
FEATURES = "arm", "arm", "category", "number"
TURNS, PERIODS, NOISE = 40, 24, 0.5
_erf = np.vectorize(math.erf)


class Scenario(NamedTuple):
    seed: tuple[int, int]
    baseline: str
    design: str
    target: str
    features: str
    rows: int
    effect: float  # It multiplies the odds, the rate or the target, on a log scale.
    has_period: bool

    @property
    def quantile(self) -> float | None:
        return int(self.target[-2:]) / 100 if self.target[-1].isdigit() else None

    @property
    def hours(self) -> int:
        """A period must hold several of a switchback's turns."""
        return 6 if self.design == "switchback" else 1

    @property
    def settings(self) -> dict[str, Any]:
        loss = self.target if self.target in ("logistic", "poisson") else "linear"
        return {
            "loss": "quantile" if self.quantile else loss,
            "quantile": self.quantile,
            "period": f"{self.hours}h" if self.has_period else None,
            "covariance": "cluster" if self.design == "switchback" else "batch-means",
        }

    @property
    def families(self) -> list[str]:
        names = "baseline", "design", "target", "features", "has_period"
        return [f"{name}: {getattr(self, name)}" for name in names]


class Stream(NamedTuple):
    X: Floats
    y: Floats
    times: Floats
    turns: np.ndarray
    effect: float  # It is NaN where other features make the coefficient another quantity.
    lift: float


def draw(seed: int, number: int, most_rows: int) -> Scenario:
    rng = np.random.default_rng([seed, number, 2])
    baseline, design, target, features = (
        str(rng.choice(each)) for each in (BASELINES, DESIGNS, TARGETS, FEATURES)
    )
    fewest = 30_000 if target in ("p99", "revenue") else 8000
    rows = min(most_rows, int(fewest * rng.uniform(1, 3)))
    # These are the cases for which the manual asks for a period.
    has_period = design == "ramp" or (features == "number" and design != "ramp, no period")
    has_period |= design in DESIGNS[:2] and rng.random() < 0.25
    effect = float(rng.choice([0, 0, 0.05, -0.05, 0.15]))
    return Scenario((seed, number), baseline, design, target, features, rows, effect, has_period)


def sample(scenario: Scenario, run: int) -> Stream:
    rng, rows = np.random.default_rng([*scenario.seed, run, 3]), scenario.rows
    t = (np.arange(rows) + 0.5) / rows
    turns, effects = (t * TURNS).astype(int), np.full(rows, scenario.effect)
    share: Any = 0.5 if scenario.design == "even" else 0.1
    if scenario.design.startswith("ramp"):
        share = np.array([0.05, 0.1, 0.25, 0.5])[(4 * t).astype(int)]
    elif scenario.design == "switchback":
        share = rng.permutation(np.arange(TURNS) % 2)[turns]
    elif scenario.design == "arm breaks":
        effects += (t > rng.uniform(0.5, 0.95)) * (5 if scenario.target == "logistic" else 1.1)
    arm, centres = rng.random(rows) < share, _baseline(scenario.baseline, t, rng)
    columns = [arm * 1.0]
    if scenario.features != "arm":
        is_category = scenario.features == "category"
        columns.append(1.0 * (rng.random(rows) < 0.3) if is_category else rng.normal(size=rows))
        centres += (0.5 if is_category else 0.25) * columns[1]
    y = _targets(scenario, centres + effects * arm, rng)
    before, after = (_truth(scenario, centres + effects * each) for each in (0, 1))
    effect = after - before
    if scenario.target in ("logistic", "poisson"):
        odds = (1 - before) / (1 - after) if scenario.target == "logistic" else 1
        effect = math.log(after / before * odds)
    is_conditional = scenario.features != "arm" or scenario.has_period
    if is_conditional and (scenario.quantile or scenario.target == "logistic"):
        effect = math.nan if effects.any() else 0
    return Stream(
        np.column_stack(columns), y, 3600 * PERIODS * t, turns, effect, after / before - 1
    )


def _baseline(kind: str, t: Floats, rng: np.random.Generator) -> Floats:
    """The baseline at each time, on a log scale."""
    at = rng.uniform(0.2, 0.8)
    if kind == "cycle":
        return np.asarray(0.3 * np.sin(2 * np.pi * (rng.choice([1, 2, 7]) * t + at)))
    if kind == "trend":
        return np.asarray(rng.choice([-0.5, 0.3]) * t)
    if kind == "step":
        return np.asarray(rng.choice([-0.4, 0.4]) * (t > at))
    if kind == "incident":
        size, length = (1.1, 0.03) if rng.random() < 0.5 else (2.3, 0.01)
        return np.asarray(size * ((t > at) & (t < at + length)))
    return np.interp(t, np.linspace(0, 1, 100), np.cumsum(rng.normal(0, 0.04, 100)))


def _targets(scenario: Scenario, centres: Floats, rng: np.random.Generator) -> Floats:
    size = len(centres)
    if scenario.target == "logistic":
        return np.asarray(rng.random(size) < _means(scenario, centres), float)
    if scenario.target == "poisson":
        return np.asarray(rng.poisson(_means(scenario, centres)), float)
    if scenario.target == "revenue":
        return np.where(rng.random(size) < 0.05, np.exp(centres + rng.normal(size=size)), 0.0)
    y = 100 * np.exp(centres + NOISE * rng.normal(size=size))
    return y.round() if scenario.target.startswith("rounded") else y


def _means(scenario: Scenario, centres: Floats) -> Floats:
    if scenario.target == "logistic":
        return np.asarray(1 / (1 + np.exp(3 - centres)))
    scale = {"poisson": 0.5, "revenue": 0.05 * math.exp(0.5), "mean": 100 * math.exp(NOISE**2 / 2)}
    return np.asarray(scale[scenario.target] * np.exp(centres))


def _truth(scenario: Scenario, centres: Floats) -> float:
    """The mean of the rows' expected targets, or the quantile of their mixture."""
    if not scenario.quantile:
        return float(_means(scenario, centres).mean())
    counts, edges = np.histogram(centres, 400)
    sums = np.histogram(centres, edges, weights=centres)[0]
    points, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
    low, high = -10.0, 10.0
    for _ in range(22):
        middle = (low + high) / 2
        below = counts @ (1 + _erf((middle - points) / NOISE / math.sqrt(2))) / 2 / len(centres)
        low, high = (middle, high) if below < scenario.quantile else (low, middle)
    return 100 * math.exp(low)
