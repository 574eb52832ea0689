"""The sweep for rows whose users come back. Arms are assigned by user."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from core import Model
from core.arrays import Floats
from streamci.study.figures import ratio
from streamci.study.report import Findings, Row, Table
from streamci.study.runs import Runs
from streamci.study.sweep import findings, scenarios, trials
from streamci.study.sweep.population import Population
from streamci.study.sweep.scenarios import Scenario, band, log_uniform
from streamci.study.sweep.trials import Ids, Offline, Trials

FEWEST_USERS, MOST_USERS, MOST_ROWS_EACH, MOST_ROWS = 30, 1_000_000, 100, 1_500_000
QUANTILES = (0.5, 0.9, 0.99)
CORRELATIONS = (0, 0.05, 0.3, 0.7)  # between the noise of two rows of one user
ACTIVITY_SIGMA = 1.5  # of the log of a user's rows, where those are heavy-tailed
SMALL_ARM = 0.1


@dataclass(frozen=True)
class Clustered(Scenario):
    users: int
    activity: str
    arrival: str
    correlation: float

    def __str__(self) -> str:
        users = f"{self.users:,} users, {self.activity}, {self.arrival}"
        return f"{super().__str__()}, {users}, correlation {self.correlation}"

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"covariance": "cluster"}

    @property
    def families(self) -> dict[str, str]:
        plain = super().families
        return {way: plain[way] for way in ("shape", "design", "memory")} | {
            "loss": self.loss,
            "users": band(self.users, (300, 3000, 30_000)),
            "activity": self.activity,
            "arrival": self.arrival,
            "correlation": str(self.correlation),
        }


def draw(seed: int, number: int, most_rows: int = MOST_ROWS) -> Clustered:
    rng, plain = np.random.default_rng([seed, number, 2]), scenarios.draw(seed, number)
    users = round(log_uniform(rng, FEWEST_USERS, min(MOST_USERS, most_rows / 2)))
    rows = round(users * log_uniform(rng, 1.5, min(MOST_ROWS_EACH, most_rows / users)))
    return Clustered(
        seed,
        number,
        plain.loss,
        quantile=plain.quantile and float(rng.choice(QUANTILES)),
        shape=plain.shape,
        design=str(rng.choice(("balanced", "small arm"))),
        columns=int(rng.integers(1, 5)),
        rows=rows,
        order="shuffled",
        half_life=plain.half_life and max(10, round(rows / log_uniform(rng, 2, 10))),
        always_valid=plain.always_valid,
        users=users,
        activity=str(rng.choice(("equal", "heavy-tailed"))),
        arrival=str(rng.choice(("in bursts", "spread out"))),
        correlation=float(rng.choice(CORRELATIONS)),
    )


def sample(
    scenario: Clustered, population: Population, rng: Generator
) -> tuple[Floats, Floats, Ids]:
    """Features, targets and ids. The arm and the next feature are the user's."""
    users, rows, shared = scenario.users, scenario.rows, scenario.correlation
    activity = rng.lognormal(0, ACTIVITY_SIGMA * (scenario.activity != "equal"), users)
    ids = np.repeat(np.arange(users), rng.multinomial(rows, activity / activity.sum()))
    if scenario.arrival == "spread out":
        rng.shuffle(ids)
    plain = rng.normal(size=(rows, scenario.columns + 1))
    arms = rng.random(users) < (SMALL_ARM if scenario.design == "small arm" else 0.5)
    plain[:, 0], plain[:, 1], plain[:, 2:3] = 1, arms[ids], rng.normal(size=(users, 1))[ids]
    z = shared**0.5 * rng.normal(size=users)[ids] + (1 - shared) ** 0.5 * rng.normal(size=rows)
    return plain[:, 1:], population.shared_targets(plain, z, rng), ids + rng.integers(10**9)


def run(scenario: Clustered) -> tuple[Trials, Floats]:
    """The trials and, if rows are in truth independent, each width over that without `cluster`."""
    population, runs, widths = Population(scenario), [], []
    unknown = np.full(len(population.truth), np.nan)
    for number in range(trials.count_runs(scenario)):
        X, y, ids = sample(scenario, population, scenario.generator(number + 1))
        runs.append(trials.judge(scenario, X, y, Offline(population.truth, *[unknown] * 3), ids))
        if not scenario.correlation:
            widths.append(_width(scenario, X, y, ids) / _width(scenario, X, y, None))
    return Trials(scenario, *np.array(runs).swapaxes(0, 1)), np.array(widths)


def _width(scenario: Clustered, X: Floats, y: Floats, ids: Ids | None) -> Floats:
    settings = scenario.settings
    if ids is None:
        del settings["covariance"]
    model = Model(**settings)
    model.update(X, y, cluster=ids)
    result = model.result()
    return result.upper - result.lower


def sweep(runs: Runs) -> Findings:
    most_rows = findings.QUICK_ROWS if runs.is_quick else MOST_ROWS
    drawn = [draw(runs.seed, number, most_rows) for number in range(runs.count)]
    yield from tables(runs.each(run, drawn, "scenarios"))


def tables(done: list[tuple[Trials, Floats]]) -> Findings:
    widths = {each.scenario.number: width[~np.isnan(width)] for each, width in done}

    def measures(name: str, group: findings.Group) -> Row:
        given = [found for each in group if (found := widths[each.scenario.number]).size]
        means = np.array([found.mean() for found in given])
        width = ratio(means, np.ones(len(means)))
        return {**findings.coverages(name, group), "Width if independent": width}

    every = [each for each, _ in done]
    rows = [measures(name, group) for name, group in findings.families(every).items()]
    yield Table("clusters", "By family", rows)
    yield findings.worst("clusters", "coverage", every, findings.shortfall)
