"""Generated histories of experiments, and the contract as a query that DuckDB answers."""

import json

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from core.durations import seconds_in

START, DAY = 1_790_000_000, 86_400
ORDERS = "event == 'order'"
METRICS = [
    {"name": "revenue", "where": "event in ['order', 'refund']", "sum": "amount"},
    {"name": "conversion", "where": ORDERS, "sum": "1", "cap": 1, "within": "3d"},
    {"name": "views", "where": "event == 'view'", "sum": "1"},
    {"name": "capped", "where": ORDERS, "sum": "amount", "cap": 60, "before": "4d"},
    {"name": "basket", "where": ORDERS, "sum": "amount", "per": "1", "within": "5d"},
]
SHOP = {"name": "shop", "topic": "assignments", "key": ["experiment"], "unit": "user"}
SHOP |= {"variant": "variant", "control": "control", "time": "at", "id": "id"}
SHOP |= {"always_valid": False, "metric": [each | {"topic": "tracks"} for each in METRICS]}
CONTRACT = """
WITH first AS (
    SELECT experiment, "user", "at" AS entered, variant FROM assignments
    QUALIFY row_number() OVER (PARTITION BY experiment, "user" ORDER BY "at", variant) = 1
), events AS (
    SELECT DISTINCT ON ("user", id) "user", "at", {sum} AS amount, {per} AS per
    FROM tracks WHERE {where}
), joined AS (
    SELECT *, "at" >= entered AND "at" < entered + {within} AS counts,
        "at" < entered AND "at" >= entered - {before} AS precedes
    FROM first LEFT JOIN events USING ("user")
)
SELECT experiment, "user", variant,
    least(coalesce(sum(amount) FILTER (counts), 0), {cap}) AS y,
    coalesce(sum(per) FILTER (counts), 0) AS e,
    least(coalesce(sum(amount) FILTER (precedes), 0), {cap}) AS x
FROM joined GROUP BY ALL
"""


def history(seed, users=600, experiments=("a", "b"), busiest=150):
    """Assignments and tracks, each in no order. Times are whole hours, so that many are equal."""
    rng = np.random.default_rng(seed)

    def spelt(user):
        return str(user) if rng.random() < 0.5 else int(user)

    def moment():
        return START + 3600 * int(rng.integers(240))

    assignments, tracks = [], []
    for name in experiments:
        for user in rng.choice(users, users * 3 // 4, replace=False):
            variant = str(rng.choice(["control", "B"]))
            for _ in range(rng.integers(1, 4)):
                shown = variant if rng.random() > 0.003 else "B" if variant != "B" else "control"
                event = {"experiment": name, "user": spelt(user), "variant": shown, "at": moment()}
                assignments.append(event)
    counts = rng.poisson(rng.gamma(1, 4, users + 50))
    counts[:3] = busiest
    for user in np.repeat(np.arange(len(counts)), counts):
        kind = str(rng.choice(["view", "order", "refund"], p=[0.55, 0.4, 0.05]))
        amount = round(float(rng.lognormal(3, 0.7)), 2) * (-1 if kind == "refund" else 1)
        event = {"event": kind, "amount": amount, "at": moment(), "id": f"m{len(tracks)}"}
        tracks += [event | {"user": spelt(user)} for _ in range(1 + (rng.random() < 0.1))]
    return [[each[j] for j in rng.permutation(len(each))] for each in (assignments, tracks)]


def per_user(assignments, tracks, metric):
    tables = {"assignments": assignments, "tracks": tracks}
    with duckdb.connect(config={"threads": 1}) as database:
        for name, events in tables.items():
            database.register(name, pd.DataFrame(events).astype({"user": str}))
        query = CONTRACT.format(
            sum=metric["sum"],
            per=metric.get("per", 0),
            where=metric["where"].replace("==", "="),
            within=seconds_in(metric.get("within")) or 1e12,
            before=seconds_in(metric.get("before")) or 0,
            cap=metric.get("cap", 1e30),
        )
        return database.sql(query).df()


def check(updates, assignments, tracks, metrics=METRICS, name="shop"):
    """Each n and each estimate is the contract's."""
    for metric in metrics:
        for experiment, users in per_user(assignments, tracks, metric).groupby("experiment"):
            update = updates[f"{name}/{experiment}/{metric['name']}"]
            sizes = {each["level"]: each["n"] for each in update["arms"]}
            assert (update["n"], sizes) == (len(users), users.variant.value_counts().to_dict())
            totals = users.groupby("variant")[["y", "e"]].sum()
            means = totals.y / (totals.e if "per" in metric else pd.Series(sizes))
            expected = [means["control"], means["B"] - means["control"]]
            if "before" in metric:
                users = users.assign(b=1.0 * (users.variant == "B"), x=users.x - users.x.mean())
                expected = smf.ols("y ~ b + x", users).fit().params.tolist()[:2]
            found = [each["estimate"] for each in update["coefficients"]]
            assert found == pytest.approx(expected, rel=1e-9, abs=1e-9), update["key"]
            assert update["lift"][0]["estimate"] == pytest.approx(found[1] / found[0])


def as_toml(experiment):
    def lines(table):
        texts = (f"{name} = {json.dumps(e)}\n" for name, e in table.items() if name != "metric")
        return "".join(texts).replace('": ', '" = ')

    metrics = (f"[[experiment.metric]]\n{lines(each)}" for each in experiment["metric"])
    return f"[[experiment]]\n{lines(experiment)}{''.join(metrics)}"


BY_PRODUCT = {"name": "revenue", "topic": "tracks", "each": "cart", "sum": "price"}
BY_PRODUCT["where"] = "price >= 0"


def baskets(count):
    """Each user's order, of products that cost 20 more than the user's number."""
    carts = ([{"price": each} for each in (10, -1, 10, user)] for user in range(count))
    return [{"user": u, "at": START + 1e4, "id": "x", "cart": e} for u, e in enumerate(carts)]
