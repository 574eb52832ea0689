from base64 import b64decode

import numpy as np
import orjson
import pytest
import statsmodels.api as sm

from core import Iterates, Model
from streamci.study.tables import flights
from tests import data, hard_inputs
from tests.kafka.harness import placeless, streamci, until

FEATURES = ["dep_delay", "distance", "air_time"]
COLUMNS = "--target", "arr_delay", "--features", ",".join(FEATURES), "--key", "carrier"


def by_key(run):
    assert run.returncode == 0, run.stderr
    return {u["key"]: placeless(u) for u in map(orjson.loads, run.stdout.splitlines())}


@pytest.mark.slow
def test_flights_with_restarts_equal_fit_and_least_squares(app, tmp_path):
    table = flights()[["carrier", "arr_delay", *FEATURES]]
    worker = app.worker()
    for part, rows in enumerate(np.array_split(np.arange(len(table)), 3)):
        table.iloc[rows].to_csv(tmp_path / "part.csv")
        assert streamci("send", tmp_path / "part.csv", *COLUMNS, *app.flags).returncode == 0
        worker.ready().stop()
        if part == 1:
            worker.data_dir.rename(tmp_path / "lost")
        worker.start()
    app.settle()
    streamed = by_key(streamci("tail", *app.flags, "--json", "--once"))
    table.to_csv(tmp_path / "all.csv")
    assert streamed == by_key(streamci("fit", tmp_path / "all.csv", *COLUMNS, "--json"))
    assert (sum(update["n"] for update in streamed.values()), streamed["OO"]["n"]) == (327_346, 29)

    for carrier, rows in table.dropna().groupby("carrier"):
        found = {each["name"]: each for each in streamed[carrier]["coefficients"]}
        design = rows[FEATURES].assign(intercept=1)
        if carrier in ("AS", "F9", "HA"):
            design = design.drop(columns="distance")
            for name in ("intercept", "distance"):
                lost = found.pop(name)
                assert (lost["status"], lost["estimate"]) == ("unidentified", None)
        expected = sm.OLS(rows["arr_delay"], design).fit().params
        assert streamed[carrier]["n"] == len(rows)
        for name, each in found.items():
            assert each["estimate"] == pytest.approx(expected[name], rel=1e-7)
            assert each["status"] == "ok" or carrier == "OO"

    shown = streamci("tail", *app.flags, "--once", "--keys", "U*").stdout
    assert "UA   57,782  intercept" in shown and "AA" not in shown
    for flags in ["--csv"], ["--csv", "--compare", FEATURES[0], "--against", "fleet"]:
        live = streamci("tail", *app.flags, "--once", *flags).stdout.splitlines()
        filed = streamci("fit", tmp_path / "all.csv", *COLUMNS, *flags).stdout.splitlines()
        assert sorted(live) == sorted(filed) and len(live) > len(streamed)


def test_hard_inputs(app):
    app.configure(hard_inputs.CONFIG)
    app.worker()
    for name, case in hard_inputs.CASES.items():
        app.send((name, message) for message in case.messages)
    app.settle()
    latest, letters = app.latest(), app.dead_letters()
    for name, case in hard_inputs.CASES.items():
        case.check(latest[name])
        own = [letter for letter in letters if letter["key"] == name]
        for letter, (cause, words) in zip(own, case.refused, strict=True):
            assert letter["cause"] == cause and words in letter["detail"]


def test_a_dead_letter_has_the_original_bytes_and_their_place(app):
    app.worker()
    bad = [(b"a", b"\xff\x00{"), (None, b'{"y": 1}'), (b"\xff", b'{"y": 1}'), (b"a", None)]
    app.send([("a", {"y": 1}), *bad, ("a\x1b[2J", {"y": [1, "?"]}), ("a", {"y": 3})], partition=2)
    app.assert_exact()
    letters = sorted(app.dead_letters(), key=lambda letter: letter["source"]["offset"])
    assert [letter["source"] for letter in letters] == [
        {"partition": 2, "offset": offset} for offset in range(1, 6)
    ]
    originals = [letter["value_base64"] and b64decode(letter["value_base64"]) for letter in letters]
    assert originals[:4] == [value for _, value in bad]
    assert [(letter["cause"], letter["rows"]) for letter in letters] == [
        ("bad_json", None),
        ("bad_key", None),
        ("bad_key", None),
        ("bad_json", None),
        ("bad_value", [1]),
    ]
    assert app.latest()["a"]["coefficients"][0]["estimate"] == 2
    shown = streamci("tail", *app.flags, "--once", "--dead-letters").stdout
    assert "a\\x1b[2J (partition 2, offset 5) bad_value: row 1: y must be" in shown


def test_a_contrast_a_stopping_rule_iterates_and_a_changed_config(app):
    config = """
    [[model]]
    keys = "rows"
    contrasts.sum = {x0 = 1, x1 = 1}
    stop = "width"
    tolerance = 0.05
    """
    app.configure(config)
    X, y = data.rows(n=4000, d=2)
    model, path = Model(stop="width", tolerance=0.05), Iterates()
    model.update(X, y)
    path.update(X)
    worker = app.worker()
    parts = np.array_split(np.arange(4000), 7)
    app.send(("rows", {"x": X[part].tolist(), "y": y[part].tolist()}) for part in parts)
    app.send(("path", {"iterate": x}) for x in X.tolist())
    app.settle()
    latest, result = app.latest(), model.result()
    total = result.contrast([0, 1, 1])
    expected = {"name": "sum", **total._asdict(), "p_value": total.p_value}
    assert latest["rows"]["contrasts"] == [expected]
    assert latest["rows"]["stop"]["n"] == result.stopped_at < 4000
    assert [each["upper"] for each in latest["path"]["coefficients"]] == list(path.result().upper)

    worker.stop()
    app.configure(config + 'loss = "poisson"\nlevel = 0.99')
    worker.start().ready()
    update = orjson.loads(worker.get("/models/rows")[1])
    assert (update["loss"], update["level"]) == ("linear", 0.99)
    until(lambda: "started with another loss than the config" in worker.log())


def test_a_busy_key_is_emitted_once_a_checkpoint_and_not_once_a_row(app, under_load):
    app.worker().ready()
    with under_load(app):
        until(lambda: sum(app.committed()) > 2500)
    stamps = [r.timestamp()[1] for r in app.read(app.topics.intervals) if r.key() == b"key-0"]
    assert len(stamps) <= 3 + (stamps[-1] - stamps[0]) / 1000


@pytest.mark.slow
def test_the_demo_on_a_real_cluster_leaves_no_topic(app):
    run = streamci("demo", "--broker", app.broker.address)
    assert run.returncode == 0 and "of 400 intervals hold the truth" in run.stdout, run.stderr
    assert "Ship B" in run.stdout and "Roll the canary back" in run.stdout, run.stdout
    until(lambda: not any("demo" in name for name in app.admin.list_topics(timeout=30).topics))
