"""Takes view.png, of the walk-through's experiment on real Kafka: python -m docs.plots.view"""

import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from tests.browser import chromium, tab
from tests.kafka.harness import App, Broker, until
from tests.kafka.view import View

EXAMPLES = Path(__file__).parents[2] / "examples"
MORE = """
[[experiment.metric]]
name = "conversion"
topic = "shop.events"
where = "type == 'order'"
sum = "1"
cap = 1
gate = {worse = "lower", margin = 0.05}

[[experiment.metric]]
name = "order size"
topic = "shop.events"
where = "type == 'order'"
sum = "amount"
per = "1"
"""


def photograph(app: App) -> None:
    subprocess.run([sys.executable, EXAMPLES / "shop.py", app.broker.address], check=True)
    app.configure((EXAMPLES / "shop.toml").read_text() + MORE)
    app.worker().ready()
    for topic in "shop.assignments", "shop.events":
        app.settle(300, topic, 6)
    with closing(View(app.folder, *app.flags)) as view, chromium() as browser:
        until(lambda: view.ask("keys")["health"]["workers"]["state"] == "live")
        size = {"viewport": {"width": 1200, "height": 700}, "device_scale_factor": 1.5}
        with tab(browser, view.url, **size) as page:
            page.click(".scorecards a")
            page.wait_for_selector("[data-state=live] .decision")
            page.mouse.move(0, 0)
            page.screenshot(path=Path(__file__).with_suffix(".png"), full_page=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder, "kafka")).start()
        try:
            with closing(App(broker, Path(folder), app_id="shop")) as app:
                photograph(app)
        finally:
            broker.kill()
