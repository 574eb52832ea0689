"""A changelog and a data folder that release 1.0.0 wrote. It is built from the git history."""

import shutil
import subprocess
import sys

import pytest

from tests.kafka.harness import ROOT

RELEASE = "1a2c50a"
CONFIG = """
[[model]]
keys = "key-1*"
loss = "quantile"
"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", "."]
    subprocess.run(install, cwd=folder, check=True, capture_output=True)
    return folder / "site"


def estimates(update):
    return [entry["estimate"] for entry in update["coefficients"]]


@pytest.mark.parametrize("keeps_folder", [True, False])
def test_a_worker_carries_on_from_the_released_one(app, released, traffic, keeps_folder):
    def rows(count):
        sent = [(key, row) for key, row in traffic(count) if isinstance(row, dict) and "x" in row]
        app.send(sent)
        return sent

    app.configure(CONFIG)
    worker = app.worker(release=released).ready()
    sent = rows(30_000)
    app.settle()
    worker.stop()
    before = app.latest()
    assert {state[4] for state in app.states().values()} == {1}

    if not keeps_folder:
        shutil.rmtree(worker.data_dir)
    worker.start().ready()
    sent += rows(4000)
    app.settle()
    assert {state[4] for state in app.states().values()} == {2}
    assert app.latest().keys() == before.keys()
    for key, update in app.latest().items():
        assert (update["status"], update["n"]) == ("ok", sum(k == key for k, _ in sent))
        assert estimates(update) == pytest.approx(estimates(before[key]), abs=0.2)
