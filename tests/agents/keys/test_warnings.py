"""Broken experiments, and the other things that an update says beside its intervals."""

import numpy as np
import orjson
import pandas as pd
import pytest

from streamci.config import read_model
from streamci.keys.advice import advice_for
from tests.topic import Topic

ROWS = 4000
T = np.arange(ROWS) / ROWS


def experiment(change=None):
    rng = np.random.default_rng(0)
    user = rng.integers(1000, size=ROWS)
    table = pd.DataFrame({"user": user.astype(str), "arm": np.where(user % 2, "B", "A")})
    table = table.assign(y=rng.normal(30, 5, ROWS), at=1_775_000_000 + 86_400 * T)
    table.loc[0, ["user", "arm"]] = "0", "A"
    return table if change is None else change(table, rng.random(ROWS))


def ramp(table, draws):
    return table.assign(arm=np.where(draws < 0.05 + 0.45 * T, "B", "A"), y=table.y + 8 * T)


@pytest.fixture
def fit(run, tmp_path):
    def fit(table, *flags):
        table.to_csv(file := tmp_path / "rows.csv", index=False)
        flags = "fit", file, "--target", "y", "--features", "arm", "--lift", "arm", *flags
        status, out, errors = run(*flags, "--json")
        assert status == 0, errors
        return orjson.loads(out), run(*flags)[1]

    return fit


SHARES, USERS = ("--shares", "A=1,B=1"), ("--cluster", "user")
BROKEN = {
    "shares_changed": (ramp, ()),
    "shares_mismatch": (lambda t, u: t[(t.arm == "A") | (u > 0.25)], SHARES),
    "several_arms": (lambda t, u: t.assign(arm=t.arm.where(u > 0.05, "A")), USERS),
    "rows_refused": (lambda t, u: t.assign(y=t.y.where(u > 0.4)), ()),
    "doubtful_levels": (lambda t, u: t.assign(arm=t.arm.where(u > 0.05, "b")), ()),
    "dominant_cluster": (
        lambda t, u: t.assign(user=t.user.where((u > 0.8) | (t.arm == "A"), "undefined")),
        USERS,
    ),
}


@pytest.mark.parametrize("code", BROKEN)
def test_each_fault_has_its_warning_and_a_sound_experiment_has_none(fit, code):
    change, flags = BROKEN[code]
    update, shown = fit(experiment(change), *flags)
    assert [each["code"] for each in update["warnings"]] == [code]
    assert update["warnings"][0]["text"] in shown
    assert ("'undefined'" in shown) == (code == "dominant_cluster")
    assert fit(experiment(), *flags)[0]["warnings"] == []


def test_a_named_reference_that_never_occurs_is_doubtful(fit):
    update, _ = fit(experiment(), "--reference", "arm=control")
    assert "'control' of arm never occurs" in update["warnings"][0]["text"]


def test_a_ramp_is_confounded_and_its_advice_works(fit):
    table = experiment(ramp)
    update, shown = fit(table)
    assert update["lift"][0]["status"] == "confounded" and "Set period" in shown
    assert update["arms"] == [{"level": e, "n": (table.arm == e).sum()} for e in "AB"]
    for flags in ("--period", "1h", "--time", "at"), ("--period", "200"):
        update, _ = fit(table, *flags)
        assert (
            update["lift"][0]["lower"] < 0 < update["lift"][0]["upper"] and not update["warnings"]
        )
    first = fit(table, "--time", "at")[0]["time"]["first"]
    assert pd.Timestamp(first) == pd.Timestamp(1_775_000_000, unit="s", tz="UTC")


def test_a_topic_gives_what_the_file_gives_with_a_period_and_warns_of_refusals(fit, new_key):
    table = experiment(ramp).assign(at=lambda t: pd.to_datetime(t["at"], unit="s").astype(str))
    events = table.to_dict("records")
    topic = Topic(target="y", features=["arm"], lift="arm", time="at", period="1h")
    key = new_key(topic.config)
    assert not topic.send([{"y": "free"}] * 1000 + events).apply("m", key)
    key.reload()
    expected, _ = fit(table, "--period", "1h", "--time", "at")
    for field in "coefficients", "lift", "arms", "time":
        assert key.update[field] == expected[field]
    assert "20% of the model's events" in key.update["warnings"][0]["text"]


def test_an_observations_time_is_in_any_usual_form(new_key):
    key = new_key(read_model({"time": "at", "period": "1h"}))
    times = "2026-04-01T02:00:00+02:00", 1775001601, 1775001602500, "soon", None
    refusals = key.send(*({"y": 1, "at": each} for each in times))
    assert [each.cause for each in refusals] == ["bad_value", "missing_value"]
    assert key.update["time"] == {
        "first": "2026-04-01T00:00:00.000Z",
        "last": "2026-04-01T00:00:02.500Z",
    }


def test_a_key_past_its_limit_of_levels_says_that_it_has_a_subset(new_key):
    key = new_key()
    key.send({"x": {"shop": [str(i % 300) + "x" for i in range(900)]}, "y": list(range(900))})
    key.reload()
    assert "33% of its rows" in key.update["warnings"][0]["text"]
    assert "too_many_columns" in key.update["warnings"][0]["text"]


def test_run_changes_with_a_reset_or_a_delete_and_not_with_rows(new_key):
    key, runs = new_key(), []
    for message in (
        {"y": 1},
        {"y": 2},
        {"command": "reset"},
        {"y": 1},
        {"command": "delete"},
        {"y": 1},
    ):
        key.send(message)
        key.reload()
        runs.append(key.update["run"])
    assert runs[0] == runs[1] and runs[2] == runs[3] and len({runs[0], runs[2], runs[5]}) == 3


def test_advice_names_no_order_for_a_topic_and_no_setting_that_the_key_cannot_take():
    live = {"source": {"partition": 0}, "always_valid": False}
    assert "order" not in advice_for("drifting", live)
    assert "half_life" not in advice_for("drifting", live | {"always_valid": True})
    assert "Replace half_life" in advice_for("drifting", live | {"half_life": 100})
