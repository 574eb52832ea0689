"""`core` against scikit-learn, statsmodels and river, on one thread."""

import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from river import linear_model, optim
from sklearn.linear_model import SGDClassifier, SGDRegressor

from benchmarks.report import ratio, table
from core import Model
from core.arrays import Floats
from core.settings import Loss

ROUNDS = 5
RIVER_ROWS = 20_000  # a row at a time, it would take minutes over them all


def ours(loss: Loss, X: Floats, y: Floats, **settings: Any) -> Floats:
    model = Model(loss, **settings)
    model.update(X, y)
    return model.result().estimate[1:]


def scikit_learn(loss: Loss, X: Floats, y: Floats) -> Floats:
    """One pass of averaged SGD, which gives no intervals."""
    settings = {"average": True, "penalty": None, "shuffle": False}
    if loss == "linear":
        return SGDRegressor(**settings).partial_fit(X, y).coef_
    model = SGDClassifier(loss="log_loss", learning_rate="invscaling", eta0=0.2, **settings)
    return model.partial_fit(X, y, classes=[0, 1]).coef_[0]


def statsmodels(loss: Loss, design: Floats, y: Floats) -> Floats:
    if loss == "linear":
        fit = sm.OLS(y, design).fit(cov_type="HC0", method="qr")
    else:
        fit = sm.Logit(y, design).fit(cov_type="HC0", disp=False)
    return fit.conf_int().mean(axis=1)[1:]


def river(loss: Loss, pieces: list[tuple[Any, Any]], rate: float) -> Floats:
    """Single rows as dicts, or mini-batches as frames. It gives no intervals."""
    if loss == "linear":
        model = linear_model.LinearRegression(optim.SGD(rate), intercept_lr=rate)
    else:
        model = linear_model.LogisticRegression(optim.SGD(8 * rate), intercept_lr=rate)
    learn = model.learn_one if isinstance(pieces[0][0], dict) else model.learn_many
    for x, y in pieces:
        learn(x, y)
    return np.array([weight for _, weight in sorted(model.weights.items())])


def race(loss: Loss, d: int) -> dict[str, list[float]]:
    """Each contestant's rows a second. Its input is made ready beforehand, in the form it likes."""
    rng, n = np.random.default_rng(0), 500_000 if d < 100 else 100_000
    X, truth = rng.normal(size=(n, d)), np.linspace(-1, 1, d) / np.sqrt(d)
    y = (
        X @ truth + rng.normal(size=n)
        if loss == "linear"
        else 1.0 * (X @ truth > rng.logistic(size=n))
    )
    design = sm.add_constant(X)
    dicts = [
        (dict(enumerate(x)), t) for x, t in zip(X[:RIVER_ROWS].tolist(), y.tolist(), strict=False)
    ]
    frames = [(pd.DataFrame(X[i : i + 500]), pd.Series(y[i : i + 500])) for i in range(0, n, 500)]
    contestants = {
        "newton": lambda: ours(loss, X, y),
        "asgd": lambda: ours(loss, X, y, method="asgd", step=min(0.5, 5 / d)),
        "scikit-learn": lambda: scikit_learn(loss, X, y),
        "statsmodels": lambda: statsmodels(loss, design, y),
        "river": lambda: river(loss, dicts, 2e-4),
        "river, mini-batches": lambda: river(loss, frames, 0.02),
    }
    rates = defaultdict(list)
    for _ in range(ROUNDS):
        for name, fit in contestants.items():
            start = time.perf_counter()
            estimate = fit()
            rates[name].append(
                (RIVER_ROWS if name == "river" else n) / (time.perf_counter() - start)
            )
            error = np.sqrt(np.mean((estimate - truth) ** 2))
            assert error < (0.05 if name.startswith("river") else 0.015), (name, loss, d, error)
    return rates


def compare(_: Path) -> None:
    pairs = [("asgd", "scikit-learn")]
    pairs += [
        ("newton", x) for x in ("scikit-learn", "statsmodels", "river", "river, mini-batches")
    ]
    rows = []
    for loss in ("linear", "logistic"):
        for d in (5, 20, 100):
            rates = race(loss, d)
            speeds = (f"{median(rates[name]) / 1e6:.2f}" for name in ("newton", "asgd"))
            rows.append([loss, d, *speeds, *(ratio(rates[a], rates[b]) for a, b in pairs)])
    header = ["loss", "d", "newton", "asgd", *(f"{a} / {b}" for a, b in pairs)]
    table("Core: millions of rows a second, and ratios of speed", header, rows)
