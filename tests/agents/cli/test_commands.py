import os
import re
import subprocess
from importlib.metadata import version

import pytest

from streamci.cli import app
from tests.kafka.harness import STREAMCI, free_port


@pytest.mark.parametrize("command", ["demo", "fit", "send", "worker", "tail", "study"])
def test_help_shows_an_example(run, command):
    status, out, _ = run(command, "--help")
    assert status == 0 and f"Example: streamci {command}" in out


def test_version(run):
    assert run("--version")[1].strip() == version("streamci")


def test_a_flag_beats_a_variable_which_beats_the_config(monkeypatch, tmp_path):
    (tmp_path / "config").write_text('port = 1\nmax_series = 1\napp_id = "file"\ntls = true')
    monkeypatch.setenv("STREAMCI_CONFIG", str(tmp_path / "config"))
    monkeypatch.setenv("STREAMCI_PORT", "2")
    monkeypatch.setenv("STREAMCI_MAX_SERIES", "2")
    given = app.parse_args(["worker", "--port", "3"])[1].arguments
    options, connection = given["options"], given["connection"]
    assert (options.port, options.max_series, options.host) == (3, 2, "127.0.0.1")
    assert (connection.tls, connection.topics.dead_letters) == (True, "file.dead-letters")


@pytest.mark.parametrize(
    ("flags", "variables", "config", "words"),
    [
        (["--prot", "1"], {}, "", "--prot"),
        ([], {"STREAMCI_BROKERS": "x"}, "", "'STREAMCI_BROKERS' (did you mean 'STREAMCI_BROKER'?)"),
        ([], {"STREAMCI_TLS": "perhaps"}, "", "STREAMCI_TLS"),
        ([], {}, "prot = 1", "no setting 'prot' (did you mean 'port'?)"),
        ([], {}, "[[models]]", "did you mean 'model'?"),
        ([], {}, "[[model]]\nlos = 1", "no setting 'los'"),
        (["--broker", "ada:secret@host"], {}, "", "--broker must be HOST:PORT"),
        (["--app-id", "a b"], {}, "", "no name 'a b'"),
        (["--intervals-topic", "streamci.observations"], {}, "", "a name of its own"),
        (["--sasl", "plain"], {}, "", "--username"),
        (["--sasl", "plain", "--username", "ada"], {}, "", "STREAMCI_PASSWORD"),
        (["--ca-file", "absent.pem"], {}, "", "absent.pem"),
        ([], {}, "", "No Kafka broker answers at 127.0.0.1:"),
    ],
)
def test_a_wrong_setting_is_one_line(run, monkeypatch, tmp_path, flags, variables, config, words):
    (tmp_path / "config").write_text(config)
    for name, value in {"STREAMCI_BROKER": f"127.0.0.1:{free_port()}", **variables}.items():
        monkeypatch.setenv(name, value)
    status, _, errors = run("tail", "--config", tmp_path / "config", *flags)
    (line,) = errors.splitlines()
    assert status and words in line and "secret" not in line


def test_the_demo_gives_both_answers_reports_its_coverage_and_leaves_nothing_behind(tmp_path):
    environment = {"TMPDIR": str(tmp_path), "PATH": "", "PYTHONPATH": os.getenv("PYTHONPATH", "")}
    demo = subprocess.Popen(
        [*STREAMCI, "demo"],
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    out = demo.communicate(timeout=120)[0].decode()
    assert demo.returncode == 0
    rows = re.findall(r"([+-][\d.]+)% to ([+-][\d.]+)% [ =|]+ (\w+) +(\w+)\n", out)
    widths = [float(upper) - float(lower) for lower, upper, _, _ in rows]
    assert rows and widths[-1] < widths[0] and float(rows[-1][0]) >= 0, out
    assert re.search(r"experiment +canary\n.* undecided +\w+\n", out), out
    assert rows[-1][2:] == ("pass", "fail"), out
    assert re.search(r"pass\n.* The canary breaks", out), out
    assert re.search(r"Ship B.*Roll the canary back.*hold the truth", out, re.DOTALL), out
    assert 91 < float(re.search(r"([\d.]+)% of 400 intervals hold the truth", out)[1]) < 99
    assert not list(tmp_path.iterdir())
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)


@pytest.mark.parametrize("command", ["worker", "peek", "fit"])
def test_help_lists_each_flag_once(run, command):
    flags = re.findall(r"^\W{0,3}(--[a-z-]+)", run(command, "--help")[1], re.MULTILINE)
    assert flags.count("--start") == 1


def test_start_is_a_time_for_a_topic_and_a_list_for_asgd(run, tmp_path):
    assert app.parse_args(["worker", "--start", "latest"])[1].arguments["events"].start == "latest"
    (tmp_path / "config").write_text('[[model]]\nmethod = "asgd"\nstart = [1000]\nstep = 1e-9')
    (tmp_path / "rows").write_text("y\n" + "1\n2\n" * 20)
    flags = "--method", "asgd", "--start", "1000", "--step", "1e-9"
    for each in flags, ("--config", tmp_path / "config"):
        assert (
            '"estimate":999.9' in run("fit", tmp_path / "rows", "--target", "y", "--json", *each)[1]
        )
