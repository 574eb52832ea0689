"""How soon the page is usable with many keys, and the server's memory."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from playwright.sync_api import Browser, expect

from benchmarks.report import spread, table
from streamci.config import ModelConfig
from streamci.keys.state import KeyState
from streamci.keys.updates import report
from tests.browser import chromium, tab
from tests.kafka.harness import App, Broker, until
from tests.kafka.view import View
from tests.observations import apply

KEYS, PARTITIONS, ROUNDS = 100_000, 8, 3
UPDATES = 3  # Each key has so many.


def many_keys(broker: Broker, folder: Path) -> None:
    with chromium() as browser, closing(App(broker, folder, PARTITIONS)) as app:
        fill(app, KEYS)
        rounds = [measure(app, browser, KEYS) for _ in range(ROUNDS)]
    lines = [[name, spread([each[name] for each in rounds])] for name in rounds[0]]
    table(f"The live page, with {KEYS:,} keys", ["measure", "value"], lines)


def fill(app: App, keys: int) -> None:
    """With a real model's updates, of five features, under many keys."""
    app.cluster.ensure(app.topics.intervals, PARTITIONS)
    app.send(_messages(keys), topic=app.topics.intervals)


def _messages(keys: int) -> Iterator[tuple[str, bytes]]:
    rng, state = np.random.default_rng(0), KeyState("", ModelConfig())
    for offset in range(UPDATES):
        x = rng.normal(size=(200, 5))
        rows = {"x": x.tolist(), "y": (x.sum(axis=1) + rng.normal(size=200)).tolist()}
        apply(state, [orjson.dumps(rows)], offset)
        update = report(state, 0)
        for key in (f"shop-{number}" for number in range(keys)):
            yield key, orjson.dumps(update | {"key": key})


def measure(app: App, browser: Browser, keys: int) -> dict[str, float]:
    def timed(act: Callable[[], Any], selector: str, text: str | list[str]) -> float:
        began = time.monotonic()
        act()
        wanted = [text] if isinstance(text, str) else text
        page.wait_for_function(_SHOWS, arg=[selector, wanted], timeout=120_000)
        return time.monotonic() - began

    def has_caught_up() -> bool:
        health = view.ask("key", key="")["health"]
        return health["age"] is not None and not health["partial"]

    last = f"shop-{keys - 1}"
    with closing(View(app.folder, *app.flags)) as view:
        began = time.monotonic()
        until(has_caught_up, 1800, view.log)
        caught_up, spent = time.monotonic(), _processor_seconds(view.process.pid)
        with tab(browser, view.url) as page:
            timed(lambda: None, ".chip:first-child, #state", ["Workers unknown", f"All {keys:,}"])
            found = {
                "updates read a second": UPDATES * keys / (caught_up - began),
                "processor time for each, \N{MICRO SIGN}s": 1e6 * spent / (UPDATES * keys),
                "then a new tab lists all, s": time.monotonic() - caught_up,
                "search, s": timed(lambda: page.fill("#find", last), "tbody a", last),
                "a key, s": timed(lambda: page.click("tbody a"), "h1", last),
            }
            expect(page.locator("dt:text-is('Rows') + dd")).to_have_text(str(200 * UPDATES))
            link = page.get_by_role("link", name="x4")
            found["a comparison, s"] = timed(link.click, ".pager span", f"1\u201350 of {keys:,}")
        status = Path(f"/proc/{view.process.pid}/status").read_text()
        return found | {"peak memory, MB": int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1000}


def _processor_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


_SHOWS = """([selector, texts]) =>
    [...document.querySelectorAll(selector)].map((each) => each.textContent).join() === texts.join()
"""
