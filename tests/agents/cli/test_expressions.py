"""A file takes the flags that a topic does, and gives the same rows."""

import numpy as np
import orjson
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

from streamci.config import read_model
from tests.topic import Topic

TABLE = {
    "where": "type in ['visit', 'buy'] and not user.bot and geo != 'NA'",
    "key": ["test", "geo"],
    "target": "amount if type == 'buy' else 0",
    "features": ["arm*log(basket.price)", "min(hour(at), 12)"],
    "cluster": "user.id",
}
FLAGS = [w for k, v in TABLE.items() for w in (f"--{k}", v if isinstance(v, str) else ",".join(v))]


@pytest.fixture(scope="module")
def events():
    rng = np.random.default_rng(0)

    def event(i):
        kind, price = str(rng.choice(["visit", "buy", "scroll"])), float(rng.lognormal())
        return {
            **{"type": kind, "test": "t/1", "geo": str(rng.choice(["DE", "NA", "US"]))},
            **{"arm": "AB"[i // 100 and rng.integers(2)], "basket": {"price": price}},
            "user": {"id": int(rng.integers(500)), "bot": bool(rng.random() < 0.1)},
            "amount": price * 2 + rng.normal() if kind == "buy" else None,
            "at": f"2026-03-01T{rng.integers(24):02}:00:00Z",
        }

    return list(map(event, range(6000)))


def save(events, kind, path):
    if kind == "parquet":
        pq.write_table(pa.Table.from_pylist(events), path)
    elif kind == "json":
        path.write_bytes(b"\n".join(map(orjson.dumps, events)))
    else:
        marks = {"sep": ";", "decimal": ","} if kind == "german" else {}
        pd.json_normalize(events).to_csv(path, index=False, **marks)
    return path


def estimates(update):
    return {each["name"]: each["estimate"] for each in update["coefficients"]}


@pytest.mark.parametrize("kind", ["json", "parquet", "csv", "german"])
def test_each_format_agrees_with_statsmodels_and_with_a_topic(run, new_key, events, tmp_path, kind):
    status, out, errors = run("fit", save(events, kind, tmp_path / "data"), *FLAGS, "--json")
    assert status == 0 and "rows do not meet --where" in errors and "Skipped" not in errors, errors
    updates = {each["key"]: each for each in map(orjson.loads, out.splitlines())}
    assert list(updates) == ["t%2F1/DE", "t%2F1/US"]

    table = pd.json_normalize(events, sep="_").query(
        "type != 'scroll' and not user_bot and geo == 'DE'"
    )
    table = table.assign(
        y=table.amount.fillna(0), h=pd.to_datetime(table["at"]).dt.hour.clip(0, 12)
    )
    fit = smf.ols("y ~ arm * np.log(basket_price) + h", table).fit()
    found = estimates(updates["t%2F1/DE"])
    assert sorted(found.values()) == pytest.approx(sorted(fit.params))
    assert "arm[B]:log(basket.price)" in found and updates["t%2F1/DE"]["n"] == len(table)

    key = new_key(read_model({"name": "m", "topic": "t"} | TABLE))
    assert not Topic(**TABLE).send(events).apply("m/t%2F1/DE", key)
    assert key.update["coefficients"] == updates["t%2F1/DE"]["coefficients"]


def test_a_file_can_stand_for_a_configs_topic(run, events, tmp_path):
    lines = (f"{name} = {orjson.dumps(value).decode()}" for name, value in TABLE.items())
    (tmp_path / "config").write_text('[[model]]\nname = "m"\ntopic = "t"\n' + "\n".join(lines))
    file = save(events, "json", tmp_path / "data")
    configured = run("fit", file, "--config", tmp_path / "config", "--json")[1]
    flagged = run("fit", file, *FLAGS, "--name", "m", "--json")[1]
    assert configured == flagged.replace('"model":"default"', '"model":"m"')
    assert '"key":"m/t%2F1/DE"' in configured


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--target", "y", "--features", "a-b"], "a-b"),
        (["--target", "y", "--features", "a:b"], "a:b"),
        (["--target", "y", "--features", "a,a*y2"], "a y2 a:y2"),
        (["--target", "log(y2) - y", "--where", "b > 0"], "a a-b a:b"),
        (
            ["--target", "y", "--features", "'big' if b > 20 else 'small'"],
            "'big' if b > 20 else 'small'[big]",
        ),
    ],
)
def test_a_columns_name_wins_and_the_default_features_leave_out_what_is_used(
    run, tmp_path, flags, expected
):
    table = pd.DataFrame(np.random.default_rng(0).uniform(1, 40, (50, 6)).round(2))
    table.iloc[0, 1] = 1
    table.to_csv(tmp_path / "data", index=False, header=["a", "b", "a-b", "a:b", "y", "y2"])
    update = orjson.loads(run("fit", tmp_path / "data", *flags, "--json")[1])
    assert " ".join(list(estimates(update))[1:]) == expected and update["n"] == 50


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--where", "kind = 'a'"], "--where is no column, and no expression: compare with =="),
        (["--features", "log(prise)"], "no column 'prise' for --features. Did you mean 'price'?"),
        (["--where", "kind == 'z'"], "No row could be used; 2 rows do not meet --where"),
        (["--features", "log(price - 9)"], "2 rows: 'log(price - 9)' is unreadable (lines 2, 3)"),
        (["--where", "kind > 1"], "2 rows: --where cannot be worked out"),
    ],
)
def test_what_goes_wrong_is_named(run, tmp_path, flags, expected):
    (tmp_path / "data").write_text("kind,price,y\na,1,2\nb,2,5\n")
    status, _, errors = run("fit", tmp_path / "data", "--target", "y", *flags)
    assert status == 1 and expected in errors


def test_a_merged_key_is_filled_before_its_row_is_rejected(run, tmp_path):
    (tmp_path / "data").write_text("shop,on,y\nA,1,1\nB,0,7\n,1,30\n")
    flags = "--target", "y", "--key", "shop", "--where", "on", "--fill-down", "--json"
    updates = map(orjson.loads, run("fit", tmp_path / "data", *flags)[1].splitlines())
    assert [(each["key"], each["n"]) for each in updates] == [("A", 1), ("B", 1)]


def test_in_looks_into_a_list(run, tmp_path):
    (tmp_path / "data").write_text('{"tags": ["a"], "y": 1}\n{"tags": ["b"], "y": 2}\n')
    update = run("fit", tmp_path / "data", "--target", "y", "--where", "'b' in tags", "--json")[1]
    assert estimates(orjson.loads(update)) == {"intercept": 2}
