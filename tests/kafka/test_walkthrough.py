import doctest
import os
import re
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.kafka.harness import ROOT, App


@pytest.mark.parametrize(
    ("name", "app_id", "config", "topics"),
    [
        ("walkthrough", "walkthrough", "shop", ["shop.assignments", "shop.events"]),
        ("canary", "canary", "canary", ["requests"]),
        ("many-models", "streamci", None, []),  # This page prints the default topic's name.
    ],
)
def test_each_command_prints_what_the_page_shows(broker, tmp_path, name, app_id, config, topics):
    page = (ROOT / f"docs/{name}.md").read_text()
    shown = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL))
    steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n|\n)*)", shown, re.MULTILINE)
    assert len(steps) == shown.count("$ ") > 0
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    assert not config or (ROOT / f"examples/{config}.toml").read_text() in page
    start = re.search(r"^streamci worker(.*)", page, re.MULTILINE)
    with closing(App(broker, tmp_path, app_id=app_id)) as app:
        own = {"STREAMCI_BROKER": broker.address, "STREAMCI_APP_ID": app.connection.app_id}
        addresses = {"127.0.0.1:9092": broker.address}
        for printed, expected in steps:
            # No sooner than on the page: the order of live events depends on when each is fetched.
            if not app.workers and page.index(f"$ {printed}") > start.end():
                addresses["127.0.0.1:6066"] = f"127.0.0.1:{app.worker(*start[1].split()).port}"
            if app.workers:
                for topic in topics:
                    app.settle(topic=topic, partitions=6)
                if config == "shop":
                    app.settle(topic=app.connection.stage_topics.units)
                app.settle()
            command = re.sub(r"127\.0\.0\.1:\d+", lambda found: addresses[found[0]], printed)
            run = subprocess.run(
                ["sh", "-c", f"{command} 2>&1"],
                cwd=tmp_path,
                env=os.environ | own | {"PATH": path},
                capture_output=True,
                text=True,
            )
            same = doctest.OutputChecker().check_output(expected, run.stdout, doctest.ELLIPSIS)
            assert run.returncode == 0 and same, f"{printed}\n{run.stdout}"
