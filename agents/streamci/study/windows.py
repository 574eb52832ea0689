"""Windows beside an offline fit of the same rows, and beside the truth."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from core import Model
from streamci.study.figures import mean
from streamci.study.gates import ERROR_RATE, MEDIAN_MS, SPREAD
from streamci.study.report import Findings, Row, Table
from streamci.study.runs import Runs
from streamci.study.sweep import exact

TARGETS = "mean", "logistic", "poisson", "p50", "p99", "rounded p95"
FEATURES = "arm", "arm", "category", "number", "cluster", "period"
SECONDS, WINDOW, EFFECT = 1500, 900, 0.1


class Trial(NamedTuple):
    families: tuple[str, ...]
    held: float  # This and the next are of the lift, and are NaN if that is withheld.
    width: float  # This is the width of the arm's interval over that of the offline one.
    gap: float  # This is the largest relative gap between a prediction and the offline one.


def windows(runs: Runs) -> Findings:
    families = defaultdict(list)
    for trial in runs.each(run, [(runs.seed, n) for n in range(runs.count)], "streams"):
        for family in ("all", *trial.families):
            families[family].append(trial[1:])
    yield Table("windows", "By family", [_row(name, families[name]) for name in sorted(families)])


def run(seed: tuple[int, int]) -> Trial:
    """An arm's effect rises to 10% just before the window. Rows come up to a minute late."""
    rng, target, features = (
        np.random.default_rng(seed),
        TARGETS[seed[1] % 6],
        FEATURES[seed[1] // 6 % 6],
    )
    rows = int(np.exp(rng.uniform(np.log(20_000), np.log(120_000))))
    times = rng.uniform(0, SECONDS, rows)
    times = times[np.argsort(times + rng.exponential(10, rows))] + rng.uniform(1.7e9, 1.8e9)
    users = rng.integers(rows // 10, size=rows) if features == "cluster" else np.arange(rows)
    arm = (rng.random(rows) < rng.choice([0.1, 0.5]))[users]
    X = np.column_stack([arm, rng.random(rows)])[:, : 1 + (features in ("category", "number"))]
    X = X if features == "number" else X.round()
    levels = 1 + EFFECT * arm * (times > times.max() - WINDOW - 100)
    noise = rng.standard_normal(rows) * 0.8 + rng.standard_normal(rows)[users] * 0.6
    settings: dict[str, object] = {"loss": "linear", "window": f"{WINDOW}s"}
    if target in ("logistic", "poisson"):
        settings["loss"], rate = target, 4 * ERROR_RATE * levels
        y = 1.0 * (rng.random(rows) < rate if target == "logistic" else rng.poisson(10 * rate))
    else:
        y = MEDIAN_MS * levels * np.exp(SPREAD * noise)
        y = y.round() if target.startswith("rounded") else y
    if (quantile := None if "p" not in target[-3] else int(target[-2:]) / 100) is not None:
        settings |= {"loss": "quantile", "quantile": quantile}
    settings |= {"cluster": {"covariance": "cluster"}, "period": {"period": "5m"}}.get(features, {})
    model = Model(**settings)  # type: ignore[arg-type]
    model.update(X, y, time=times, cluster=users if features == "cluster" else None)
    result = model.result()
    (lift,), inside = result.lift([1]), np.argsort(times)[-model.n :]
    plain = np.column_stack([np.ones(rows), X])[inside]
    offline = exact.fit(
        plain,
        y[inside],
        np.ones(model.n),
        model.settings.loss,
        quantile,
        np.nan_to_num(result.estimate),
    )
    ours, theirs = plain @ result.estimate, plain @ offline.estimate
    gaps = ours - theirs if target in ("logistic", "poisson") else ours / theirs - 1
    width = (result.upper[1] - result.lower[1]) / (2 * 1.96 * math.sqrt(offline.covariance[1, 1]))
    held = lift.lower <= EFFECT <= lift.upper if lift.status == "ok" else math.nan
    gap = math.nan if features == "period" else float(np.abs(gaps).max())
    families = f"target: {target}", f"features: {features}"
    return Trial(families, held, math.nan if features == "cluster" else width, gap)


def _row(name: str, trials: list[tuple[float, float, float]]) -> Row:
    held, widths, gaps = np.array(trials, float).T
    widths, gaps = widths[np.isfinite(widths)], gaps[np.isfinite(gaps)]
    return {
        "Family": name,
        "Streams": len(trials),
        "Lift covers": mean(held),
        "ok": mean(~np.isnan(held)),
        "Width / offline": f"{np.median(widths):.2f}" if len(widths) else "",
        "Median gap": f"{np.median(gaps):.2%}" if len(gaps) else "",
        "Gaps within 1%": mean(gaps < 0.01) if len(gaps) else "",
    }
