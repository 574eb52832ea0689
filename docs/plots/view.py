"""Takes view.png, of a simulated experiment on real Kafka: python -m docs.plots.view"""

import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from tests.browser import chromium, tab
from tests.kafka.harness import App, Broker
from tests.kafka.view import View

CONFIG = """
[[model]]
name = "checkout"
reference = {variant = "control", device = "desktop"}
lift = "variant"
always_valid = true
"""
KEY = "checkout/exp-7/DE"


def stream(app: App) -> None:
    rng = np.random.default_rng(3)
    app.configure(CONFIG)
    app.worker().ready()
    for size in np.diff(np.geomspace(400, 60_000, 24).astype(int), prepend=0):
        variant = rng.choice(["control", "one-click", "free-returns"], size)
        device = rng.choice(["desktop", "phone", "tv"], size, p=[0.5, 0.4998, 0.0002])
        mean = 40 + 2.4 * (variant == "one-click") + 0.2 * (variant == "free-returns")
        y = rng.gamma(4, (mean - 3 * (device == "phone")) / 4)
        x = {"variant": variant.tolist(), "device": device.tolist()}
        app.send([(KEY, {"x": x, "y": y.tolist()})])
        app.settle()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder, "kafka")).start()
        try:
            with closing(App(broker, Path(folder), app_id="shop")) as app:
                stream(app)
                with closing(View(app.folder, *app.flags)) as view, chromium() as browser:
                    size = {"viewport": {"width": 1200, "height": 1020}, "device_scale_factor": 1.5}
                    with tab(browser, view.url, **size) as page:
                        page.click("tbody a")
                        page.wait_for_selector("[data-state=live] figure")
                        page.mouse.move(0, 0)
                        page.screenshot(path=Path(__file__).with_suffix(".png"))
        finally:
            broker.kill()
