import doctest
import os
import re
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from tests.kafka.harness import ROOT, App


def test_each_command_prints_what_the_page_shows(broker, tmp_path):
    page = (ROOT / "docs/walkthrough.md").read_text()
    shown = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL))
    steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n|\n)*)", shown, re.MULTILINE)
    assert len(steps) == shown.count("$ ") > 0
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    assert (ROOT / "examples/shop.toml").read_text() in page
    start = re.search(r"^streamci worker (.*)", page, re.MULTILINE)
    with closing(App(broker, tmp_path, app_id="streamci")) as app:
        addresses = {"127.0.0.1:9092": broker.address}
        for printed, expected in steps:
            # No sooner than on the page: the order of live events depends on when each is fetched.
            if not app.workers and page.index(f"$ {printed}") > start.end():
                addresses["127.0.0.1:6066"] = f"127.0.0.1:{app.worker(*start[1].split()).port}"
                app.settle(topic="shop.events", partitions=6)
            if app.workers:
                app.settle()
            command = re.sub(r"127\.0\.0\.1:\d+", lambda found: addresses[found[0]], printed)
            run = subprocess.run(
                ["sh", "-c", f"{command} 2>&1"],
                cwd=tmp_path,
                env=os.environ | {"PATH": path, "STREAMCI_BROKER": broker.address},
                capture_output=True,
                text=True,
            )
            same = doctest.OutputChecker().check_output(expected, run.stdout, doctest.ELLIPSIS)
            assert run.returncode == 0 and same, f"{printed}\n{run.stdout}"
