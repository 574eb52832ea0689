"""A scenario's rows, and the coefficients that are true of them.

Rows are made and fitted offline in plain columns. The model is shown a linear map of those, which
in the nearly collinear design turns a start and a duration into two times in epoch milliseconds.
"""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np
from numpy.random import Generator

from core.arrays import Floats
from streamci.study.sweep.scenarios import Scenario, log_uniform

_GRID = np.linspace(-9, 9, 400_001)  # of a standard normal, to take means over
_CHANCES = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_EPOCH, _MONTH, _DURATION = 1.7e12, 2.6e9, 100  # in ms


class Population:
    """The first plain column is the constant, and the second an arm or a level."""

    def __init__(self, scenario: Scenario):
        self._scenario, rng = scenario, scenario.generator()
        size, design = scenario.columns + 1, scenario.design
        self._arm = log_uniform(rng, 0.01, 0.1) if design == "small arm" else 0.5
        self._levels = np.arange(1.0, size + 1) ** -rng.uniform(1, 2)
        self._noise = _noise(scenario.shape, rng)
        self._step = float(rng.choice([0.1, 1, 1, 5])) if scenario.shape == "rounded" else 0
        self._constant_rows = round(scenario.rows * log_uniform(rng, 0.02, 0.2))
        self._direction = rng.choice([-1, 1])
        self.shown = np.eye(size)
        if design == "nearly collinear":
            self.shown[0, 2:4], self.shown[2, 2:4], self.shown[3, 3] = _EPOCH, _MONTH, _DURATION

        effects = rng.normal(size=size) * (rng.random(size) < 0.6) / math.sqrt(size)
        self._slopes = effects * np.where(np.arange(size) > 1, 0.3 if design == "skewed" else 1, 1)
        # The noise grows with columns that are never negative.
        is_positive = (np.arange(size) == 1) | (design in ("skewed", "rare levels"))
        self._spreads = is_positive * abs(effects) * rng.choice([0, 0.5])
        self._spreads[0] = 1
        if scenario.loss in ("logistic", "poisson"):
            self._set_rate(rng)
        elif scenario.shape == "mostly zero":
            self._slopes[:] = 0
        elif self._step:  # rounding would bend any effect but the arm's
            self._slopes[2:] = self._spreads[2:] = 0
        self.truth = self._truth()

    def _set_rate(self, rng: Generator) -> None:
        scenario = self._scenario
        usual = (0.1, 1) if scenario.loss == "logistic" else (0.5, 50)
        rates = (0.002, 0.05) if scenario.shape == "mostly zero" else usual
        self._slopes *= 1 if scenario.loss == "logistic" else 0.5
        self._slopes[0] = math.log(log_uniform(rng, *rates))
        self._mean_multiplier = float(self._multiplier(_GRID) @ _CHANCES)

    def _multiplier(self, z: Floats) -> Floats:
        """A factor on each row's Poisson rate, which makes the counts overdispersed."""
        is_plain = self._scenario.shape in ("normal", "rounded")
        return np.ones_like(z) if is_plain else abs(self._noise(z))

    def _truth(self) -> Floats:
        scenario = self._scenario
        if scenario.loss in ("logistic", "poisson"):
            return self._slopes
        z, chances = _GRID, _CHANCES
        if scenario.quantile:
            z, chances = np.array([NormalDist().inv_cdf(scenario.quantile)]), np.ones(1)
        truth: Floats = self._slopes + self._spreads * (self._noise(z) @ chances)
        if self._step:
            control, treated = (
                self._round(self._slopes[:k].sum() + self._spreads[:k].sum() * self._noise(z))
                @ chances
                for k in (1, 2)
            )
            truth[:2] = control, treated - control
        return truth

    def _round(self, y: Floats) -> Floats:
        return np.round(y / self._step) * self._step if self._step else y

    def sample(self, rng: Generator) -> tuple[Floats, Floats]:
        """Plain columns and targets, in the scenario's order."""
        plain = self._columns(rng)
        y, order = self._targets(plain, rng), self._scenario.order
        if order == "constant start":
            y[: self._constant_rows] = 0
        elif order != "shuffled":
            by = y if order == "sorted by target" else plain[:, -1]
            rows = np.argsort(self._direction * by, kind="stable")
            plain, y = plain[rows], y[rows]
        return plain, y

    def _columns(self, rng: Generator) -> Floats:
        rows, size, design = self._scenario.rows, self._scenario.columns + 1, self._scenario.design
        if design == "rare levels":
            plain = np.eye(size)[rng.choice(size, rows, p=self._levels / self._levels.sum())]
        else:
            plain = rng.normal(size=(rows, size))
            if design == "skewed":
                plain = np.minimum(np.exp(plain), 30)
            plain[:, 1] = rng.random(rows) < self._arm
        plain[:, 0] = 1
        return plain

    def _targets(self, plain: Floats, rng: Generator) -> Floats:
        predictor, z = plain @ self._slopes, rng.normal(size=len(plain))
        if self._scenario.loss == "logistic":
            return (rng.logistic(size=len(plain)) < predictor).astype(float)
        if self._scenario.loss == "poisson":
            rate = np.exp(predictor) * self._multiplier(z) / self._mean_multiplier
            return rng.poisson(rate).astype(float)
        return self._round(predictor + plain @ self._spreads * self._noise(z))

    def shared_targets(self, plain: Floats, z: Floats, rng: Generator) -> Floats:
        """Targets from standard normal noise `z` that rows may share. The truth stays as it is."""
        predictor = plain @ self._slopes
        if self._scenario.loss == "logistic":
            below = np.interp(z, _GRID[::100], _CHANCES.cumsum()[::100])
            return np.where(below < 1 / (1 + np.exp(-predictor)), 1.0, 0.0)
        if self._scenario.loss == "poisson":
            is_plain = self._scenario.shape in ("normal", "rounded")
            frailty = np.exp(z / 2 - 1 / 8) if is_plain else self._multiplier(z)
            return rng.poisson(np.exp(predictor) * frailty / self._mean_multiplier).astype(float)
        return self._round(predictor + plain @ self._spreads * self._noise(z))


def _noise(shape: str, rng: Generator) -> Callable[[Floats], Floats]:
    """A rising function of a standard normal, so that its quantiles are known."""
    sigma, power, is_two_sided = rng.uniform(0.5, 2), rng.integers(3), rng.random() < 0.3
    edge = NormalDist().inv_cdf(1 - log_uniform(rng, 0.005, 0.2))
    gap = rng.uniform(-1, 1.5)
    shapes: dict[str, Callable[[Floats], Floats]] = {
        "normal": lambda z: z,
        "heavy-tailed": lambda z: np.sinh(sigma * z) if is_two_sided else np.exp(sigma * z),
        "mostly zero": lambda z: (z > edge) * abs(z - edge) ** power,
        "bimodal": lambda z: z + 2 * np.tanh(4 * (z - gap)),
        "rounded": lambda z: 20 * np.exp(z / 2),
    }
    return shapes[shape]
