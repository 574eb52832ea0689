"""Windows and gates in a key's update, in `fit`, and as a worker's clock and input affect them."""

import time

import numpy as np
import orjson
import pandas as pd
import pytest

from streamci.config import read_model
from streamci.kafka.metadata import Ends
from streamci.keys import updates
from streamci.keys.gates import Outlook
from streamci.monitoring.gatekeeper import Gatekeeper
from streamci.monitoring.progress import Progress

START = 1.8e9
GATED = {"lift": "track", "time": "at", "window": "15m", "gate": {"worse": "higher", "margin": 0.2}}


def requests(seconds=900, start=START, factor=1, share=0.2, names=("stable", "canary")):
    rng = np.random.default_rng(int(start))
    is_canary = rng.random(10 * seconds) < share
    is_canary[0] = share > 0
    ms = rng.lognormal(3.7, 0.6, len(is_canary)) * np.where(is_canary, factor, 1)
    at = start + np.arange(len(ms)) / 10
    return {"x": {"track": [names[e] for e in is_canary * 1]}, "y": ms.tolist(), "at": at.tolist()}


def gate(key, *outlook):
    return updates.report(key.state, 0, False, Outlook(*outlook))["gate"]


@pytest.mark.parametrize("window", ["15m", None])
def test_a_key_always_has_a_verdict(new_key, window):
    key = new_key(read_model(GATED | {"window": window}))
    assert key.update["gate"]["verdict"] == "no_data"
    key.send(requests(1, share=0))
    assert key.update["gate"]["verdict"] == "no_data"
    key.send(requests(start=START + 900))
    passed = "track[canary] is surely no more than 20% above track[stable]."
    assert key.update["gate"] == {"verdict": "pass", "reason": passed}
    key.send(requests(300, START + 1800, factor=3))
    assert key.update["gate"]["verdict"] == "fail"
    assert updates.report(key.state, 0, split=True)["gate"]["verdict"] == "no_data"
    key.send({"command": "reset"})
    assert key.update["gate"]["verdict"] == "no_data"


@pytest.mark.parametrize("features", [["track"], ["track*route"]])
def test_the_reference_is_the_stable_arm_whichever_came_first_or_has_the_traffic(new_key, features):
    key = new_key(read_model(GATED | {"features": features}))
    rows = requests(factor=2, share=0.95)
    key.send(
        rows | {"x": rows["x"] | {"route": ["a", "b"] * 4500} if "*" in features[0] else rows["x"]}
    )
    assert (key.update["reference"]["track"], key.update["gate"]["verdict"]) == ("stable", "fail")
    rows = requests(start=START + 900, share=1)
    key.send(
        rows | {"x": rows["x"] | {"route": ["a", "b"] * 4500} if "*" in features[0] else rows["x"]}
    )
    assert key.update["gate"] == {
        "verdict": "no_data",
        "reason": "The reference, track[stable], has no rows in the last 15m.",
    }


def test_an_update_tells_of_its_window_and_of_rows_left_out(new_key):
    key = new_key(read_model(GATED))
    key.send(requests(1800), requests(10, START - 5000), requests(1, START + 1e7) | {"weight": 1})
    key.send(requests(1, START + 1799))
    update = key.update
    assert (update["n"], update["late"], update["early"], update["window"]) == (
        9010,
        100,
        10,
        "15m",
    )
    assert update["time"] == {
        "first": "2027-01-15T08:15:00.000Z",
        "last": "2027-01-15T08:29:59.900Z",
    }
    assert sum(arm["n"] for arm in update["arms"]) == 9010 and update["gate"]["verdict"] == "pass"
    key.send(requests(100, START - 5000))
    assert [each["code"] for each in key.update["warnings"]] == ["rows_refused"]
    assert key.update["gate"]["verdict"] == "undecided" and "clocks" in key.update["gate"]["reason"]


def test_a_warning_stops_a_pass_and_not_a_fail(new_key):
    for factor, expected in (1, "undecided"), (2, "fail"):
        key = new_key(read_model(GATED | {"shares": {"stable": 0.5, "canary": 0.5}}))
        key.send(requests(factor=factor))
        assert key.update["gate"]["verdict"] == expected


def test_a_key_that_started_without_the_window_does_not_pass(new_key):
    key = new_key(read_model(GATED | {"window": None}))
    key.send(requests())
    key.reload(read_model(GATED))
    assert key.update["gate"]["verdict"] == "undecided" and "Reset" in key.update["gate"]["reason"]


def test_the_workers_outlook_changes_the_report_alone(new_key):
    key = new_key(read_model(GATED))
    key.send(requests())
    stored = key.stored
    assert gate(key, START + 1500)["verdict"] == "pass"
    assert gate(key, START + 1800)["verdict"] == gate(key, START, True)["verdict"] == "no_data"
    assert gate(key, START, False, True)["verdict"] == "undecided"
    assert key.stored == stored


@pytest.mark.parametrize("skew", [0, 5000])
def test_the_gatekeeper_asks_for_an_update_when_a_window_runs_on_or_input_stalls(
    new_key, monkeypatch, skew
):
    now = START + 900
    for clock in "time", "monotonic":
        monkeypatch.setattr(time, clock, lambda: now)
    key, progress = new_key(read_model(GATED)), Progress()
    keeper, verdicts = Gatekeeper(lambda _: [progress]), []

    def report():
        outlook = keeper.outlook(b"key", key.state)
        verdicts.append(gate(key, *outlook)["verdict"])
        keeper.note(b"key", key.state, outlook, verdicts[-1])

    key.send(requests(start=START + skew))
    report()
    now += 31
    assert keeper.verdicts() == {b"key": "no_data"} and keeper.outdated() == [b"key"]
    for _ in range(100):
        now += 10
        progress.hear(Ends(0, 0))
        if keeper.outdated():
            report()
    assert verdicts[:2] == ["pass"] * 2 and verdicts[-1] == "no_data" and len(verdicts) <= 18
    assert keeper.verdicts() == {b"key": "no_data"} and not keeper.outdated()


def test_fit_gives_what_the_key_does(new_key, run, tmp_path):
    rows, key = requests(1800, factor=1.5), new_key(read_model(GATED))
    key.send(rows)
    file = tmp_path / "requests.csv"
    pd.DataFrame({"track": rows["x"]["track"], "ms": rows["y"], "at": rows["at"]}).to_csv(file)
    flags = "fit", file, "--target", "ms", "--features", "track", "--lift", "track", "--time", "at"
    gated = *flags, "--window", "15m", "--worse", "higher", "--margin", "0.2"
    update = orjson.loads(run(*gated, "--json")[1])
    for field in "n", "time", "gate":
        assert update[field] == key.update[field]
    assert update["lift"][0] == pytest.approx(key.update["lift"][0])
    assert "the gate says fail. track[canary] is surely more than 20% above" in run(*gated)[1]
    assert orjson.loads(run(*flags, "--half-life", "5m", "--json")[1])["half_life"] == "5m"
    assert "--margin needs --worse" in run(*flags, "--margin", "0.1")[2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lift": None}, "a gate needs lift"),
        ({"time": None}, "a window that is a length of time needs time"),
        ({"gate": {"margin": 0.1}}, "gate must be like"),
        ({"gate": {"worse": "higher", "margins": 0.1}}, "did you mean 'margin'"),
        ({"window": None, "half_life": "1h"}, "set window"),
    ],
)
def test_a_config_that_cannot_work(change, message):
    with pytest.raises(ValueError, match=message):
        read_model(GATED | change)
