"""`--compare` and `--against`, on a file."""

import csv
import io
import json

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

NAME = "arm[B]"


@pytest.fixture
def compare(run, tmp_path):
    """B adds 1 in 40 shops, but 3 in shop 7. One more shop has no B, and one has three rows."""
    rng, lines = np.random.default_rng(0), ["shop,arm,y"]
    for shop in range(40):
        for arm in "AB" * 100:
            lines.append(f"{shop},{arm},{rng.normal(10 + (arm == 'B') * (3 if shop == 7 else 1))}")
    lines += [f"=1+1,{arm},{rng.normal(10)}" for arm in "AC" * 100] + ["new,A,1", "new,B,2"]
    (tmp_path / "rows.csv").write_text("\n".join(lines))
    given = "fit", tmp_path / "rows.csv", "--target", "y", "--key", "shop", "--lift", "arm"
    return lambda *flags: run(*given, *flags)


def rows_of(out):
    return {row["key"]: row for row in map(json.loads, out.splitlines())}


def test_against_zero_the_q_values_are_those_of_the_keys_own_p_values(compare):
    own = {key: each["coefficients"] for key, each in rows_of(compare("--json")[1]).items()}
    rows = rows_of(compare("--compare", NAME, "--json")[1])
    shops = list(map(str, range(40)))
    expected = multipletests([own[each][1]["p_value"] for each in shops], method="fdr_bh")[1]
    assert [rows[each]["q_value"] for each in shops] == pytest.approx(expected)
    assert all(rows[e]["differs"] and rows[e]["difference"] == own[e][1]["estimate"] for e in shops)
    lacking = {key: row["status"] for key, row in rows.items() if row["differs"] is None}
    assert lacking == {"=1+1": "absent", "new": "warming_up"}


@pytest.mark.parametrize("name", [NAME, f"lift of {NAME}"])
def test_against_the_fleet_only_the_odd_key_differs(compare, name):
    rows = rows_of(compare("--compare", name, "--against", "fleet", "--json")[1])
    assert [key for key, row in rows.items() if row["differs"]] == ["7"]
    median = np.median([row["estimate"] for row in rows.values() if row["status"] == "ok"])
    assert rows["7"]["difference"] == pytest.approx(rows["7"]["estimate"] - median)


def test_the_table_and_the_csv_have_a_row_for_each_key(compare):
    flags = "--compare", NAME, "--against", "fleet"
    out = compare(*flags)[1]
    assert "1 of 40 keys differ from the fleet's median" in out and "no interval in 2 more" in out
    rows = {row["key"]: row for row in csv.DictReader(io.StringIO(compare(*flags, "--csv")[1]))}
    assert [rows[key]["differs"] for key in ("7", "8", "'=1+1")] == ["true", "false", ""]
    assert len(rows) == 42


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--against", "fleet"], "needs --compare"), (["--compare", "arm"], "No key has 'arm'")],
)
def test_a_mistake_is_named(compare, flags, words):
    status, _, errors = compare(*flags)
    assert status == 1 and words in errors
