import csv

import numpy as np
import pytest

from streamci.cli.study import study
from streamci.study.fleet import Fleet, marked_keys


def rows(file):
    with file.open(encoding="utf-8") as lines:
        return list(csv.DictReader(lines))


@pytest.mark.slow
def test_a_few_days_of_gates(tmp_path):
    study("gates", quick=True, runs=6, out=tmp_path)
    (pooled,) = (each for each in rows(tmp_path / "gates.csv") if each["Family"] == "all")
    assert float(pooled["Healthy: days with a fail"]) == 0
    assert float(pooled["At the margin: looks that pass"]) < 0.05
    waits = [each for each in rows(tmp_path / "gates-fail.csv") if each["Fault"] != "1.3 times"]
    assert len(waits) == 4 and all(int(each["Median"]) <= 2 for each in waits)


@pytest.mark.slow
def test_a_few_windows(tmp_path):
    study("windows", runs=36, out=tmp_path)
    found = {each["Family"]: each for each in rows(tmp_path / "windows.csv")}
    assert float(found["all"]["ok"]) > 0.9 and float(found["all"]["Lift covers"]) > 0.8
    assert float(found["features: arm"]["Gaps within 1%"]) == 1


def test_a_few_experiments_by_user(tmp_path):
    study("users", quick=True, runs=14, out=tmp_path)
    (pooled,) = (each for each in rows(tmp_path / "users.csv") if each["Family"] == "all")
    assert float(pooled["ok"]) > 0.5 and float(pooled["Lift covers"]) > 0.85
    assert list(map(float, next(iter(rows(tmp_path / "users-shares.csv"))).values()))[::2] == [0, 1]


def test_a_small_fleet():
    found = marked_keys(Fleet("", keys=200, looks=2), np.random.default_rng(0))
    assert found["False discovery rate"] <= 0.1 and found["Power"] >= 0.5 and found["ok"] == 1
