import os
import pty
import subprocess

import orjson
import pytest

from tests import hard_inputs
from tests.kafka.harness import STREAMCI


@pytest.fixture
def file(tmp_path):
    rows = "".join(f"{'007' if i % 2 else '7'},{i},{2 * i + i % 3}\n" for i in range(200))
    (tmp_path / "rows.csv").write_text(f"shop,price,sales\n{rows}7,NA,1\n7,1,1e300\n")
    return tmp_path / "rows.csv"


@pytest.mark.parametrize("name", [name for name, case in hard_inputs.CASES.items() if case.as_file])
def test_hard_inputs(name, run, tmp_path):
    case = hard_inputs.CASES[name]
    lines = (
        m["x"] | {"y": m.get("y"), "w": m.get("weight", 1), "key": name} for m in case.messages
    )
    (tmp_path / "rows").write_bytes(b"\n".join(map(orjson.dumps, lines)))
    (tmp_path / "config").write_text(hard_inputs.CONFIG)
    flags = "--target", "y", "--weight", "w", "--key", "key", "--config", tmp_path / "config"
    status, out, errors = run("fit", tmp_path / "rows", *flags, "--json")
    assert status == 0, errors
    case.check(orjson.loads(out))
    assert errors.count("Skipped 1 row") == errors.count("(line ") == len(case.refused)


def test_the_table_and_the_report_of_skipped_rows(run, file):
    status, out, errors = run("fit", file, "--target", "sales", "--key", "shop", "--level", 0.9)
    assert status == 0
    assert [line.split()[:3] for line in out.splitlines()[1:4:2]] == [
        ["007", "100", "intercept"],
        ["7", "100", "intercept"],
    ]
    assert "90% intervals, linear loss." in out
    assert "'price' is missing (line 202)" in errors and "y is 1e+300" in errors


def test_a_large_share_of_skipped_rows_is_told_beside_the_result(run, file):
    assert "skipped" not in run("fit", file, "--target", "sales")[1]
    file.write_text(file.read_text() + "7,,1\n" * 48)
    assert "50 of 250 rows (20%) were skipped" in run("fit", file, "--target", "sales")[1]


def test_doubts_are_told(run, tmp_path):
    def fit(text, encoding):
        (tmp_path / "rows").write_bytes(f"shop,kind,y\n{text}".encode(encoding))
        return run("fit", tmp_path / "rows", "--target", "y", "--key", "shop", "--json")[1:]

    out, errors = fit("café,p,1\ncafe\u0301,p,2\n", "utf-8")
    assert (orjson.loads(out)["n"], errors) == (2, "")
    _, errors = fit("café,p,1\nCafé.,P,2\n", "cp1252")
    assert "read as cp1252" in errors and "'café' and 'Café.'" in errors and "'p' and 'P'" in errors


def test_the_configs_features_are_the_default(run, file, tmp_path):
    (tmp_path / "config").write_text('[[model]]\nfeatures = ["price"]')
    out = run("fit", file, "--target", "sales", "--config", tmp_path / "config", "--json")[1]
    assert [each["name"] for each in orjson.loads(out)["coefficients"]] == ["intercept", "price"]


def test_model_flags(run, file):
    flags = "--no-intercept", "--stop", "width", "--tolerance", 0.5, "--freeze", "--json"
    update = orjson.loads(run("fit", file, "--target", "sales", "--features", "price", *flags)[1])
    assert (len(update["coefficients"]), update["n"], update["stop"]["frozen"]) == (1, 100, True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--target", "sale"], "Did you mean 'sales'?"),
        (["--target", "sales", "--loss", "cubic"], "cubic"),
        (["--target", "sales", "--covariance", "overlapping"], "needs method='asgd'"),
        (["--target", "sales", "--config", "absent.toml"], "Cannot read the config"),
        (["--target", "shop", "--loss", "logistic"], "No row could be used"),
        (["--target", "sales", "--strict"], "'price' is missing (line 202)"),
        (["--target", "sales", "--reference", "shop"], "must be like region=east"),
        ([], "--target"),
    ],
)
def test_a_mistake_is_one_line(run, file, flags, words):
    status, out, errors = run("fit", file, *flags)
    (line,) = errors.splitlines()
    assert status and not out and words in line


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_control_characters_cannot_act_on_the_terminal(run, tmp_path, flags):
    text = "\x1b[2J\x9b\u202e[red]:smile:"
    rows = [{"key": text, f"a{text}": f"{level}{text}", "y": 1} for level in "pq"]
    (tmp_path / "rows").write_bytes(b"\n".join(map(orjson.dumps, rows)))
    _, out, _ = run("fit", tmp_path / "rows", "--target", "y", "--key", "key", *flags)
    assert out.replace("\n", "").isprintable() and "[red]:smile:" in out
    assert not flags or orjson.loads(out)["key"] == text


def test_a_terminal_gets_a_progress_bar_and_a_pipe_is_read(file):
    ours, theirs = pty.openpty()
    command = [*STREAMCI, "fit", "-", "--target", "sales", "--json"]
    environment = os.environ | {"TERM": "xterm"}
    done = subprocess.run(
        command, input=file.read_bytes(), stdout=subprocess.PIPE, stderr=theirs, env=environment
    )
    assert orjson.loads(done.stdout)["n"] == 200
    assert b"Reading" in os.read(ours, 65536)
