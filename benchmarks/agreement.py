"""An experiment's errors and widths, over tea-tasting's and gbstats' on its table of users."""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import orjson
import pandas as pd

from benchmarks.report import table
from benchmarks.workload import PEERS
from tests import experiments
from tests.kafka.harness import streamci

HISTORIES, USERS = 10, 8000


def of_tea_tasting(users: pd.DataFrame, metric: dict) -> tuple[float, float]:
    """The half-widths of the difference and of the lift."""
    from tea_tasting import RatioOfMeans

    columns = "e" if "per" in metric else None, "x" if "before" in metric else None
    found = RatioOfMeans("y", *columns).analyze(users, "control", "B", "variant")
    difference = found.effect_size_ci_upper - found.effect_size_ci_lower
    return difference / 2, (found.rel_effect_size_ci_upper - found.rel_effect_size_ci_lower) / 2


def of_gbstats(users: pd.DataFrame, metric: dict) -> tuple[float, float]:
    from gbstats.frequentist.tests import FrequentistConfig, TwoSidedTTest
    from gbstats.models import statistics

    def statistic(variant: str) -> object:
        arm = users[users.variant == variant]
        y, e, x = (
            statistics.SampleMeanStatistic(len(arm), arm[name].sum(), arm[name] @ arm[name])
            for name in "yex"
        )
        if "before" in metric:
            slope = users.y.cov(users.x) / users.x.var()
            return statistics.RegressionAdjustedStatistic(len(arm), y, x, arm.y @ arm.x, slope)
        return statistics.RatioStatistic(len(arm), y, e, arm.y @ arm.e) if "per" in metric else y

    arms = statistic("control"), statistic("B")
    tests = (TwoSidedTTest(*arms, FrequentistConfig(kind)) for kind in ("absolute", "relative"))
    difference, lift = (np.ptp(each.compute_result().ci) / 2 for each in tests)
    return difference, lift


def measure(folder: Path) -> None:
    sys.path.append(str(PEERS / "statistics"))
    (folder / "config").write_text(experiments.as_toml(experiments.SHOP))
    ratios = defaultdict(list)
    for seed in range(HISTORIES):
        events, files = experiments.history(seed, USERS), []
        for name, own in zip(("assignments", "tracks"), events, strict=True):
            (folder / name).write_bytes(b"\n".join(map(orjson.dumps, own)))
            files.append(f"{name}={folder / name}")
        lines = streamci("fit", "--config", folder / "config", *files, "--json", check=True).stdout
        updates = {each["key"]: each for each in map(orjson.loads, lines.splitlines())}
        experiments.check(updates, *events)
        for metric in experiments.METRICS:
            for key, users in experiments.per_user(*events, metric).groupby("experiment"):
                update = updates[f"shop/{key}/{metric['name']}"]
                effect, lift = update["coefficients"][1], update["lift"][0]
                halves = [(each["upper"] - each["lower"]) / 2 for each in (effect, lift)]
                for peer in of_tea_tasting, of_gbstats:
                    theirs = peer(users, metric)
                    found = 1.96 * effect["std_error"] / theirs[0], *np.divide(halves, theirs)
                    ratios[metric["name"], peer.__name__[3:]].append(found)
    header = ["metric", "over", "standard error", "width", "width of the lift"]
    rows = [[*names, *map(_median_and_range, np.transpose(e))] for names, e in ratios.items()]
    table("Experiments by user", header, rows)


def _median_and_range(values: np.ndarray) -> str:
    return "{:.3f} ({:.3f} to {:.3f})".format(*np.quantile(values, [0.5, 0, 1]))
