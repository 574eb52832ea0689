"""Real Chromium, and updates with which to fill a page."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from streamci.cli.results import Results

expect.set_options(timeout=60_000)
MARKUP = '</script><img src=x onerror="document.title=1"><b>&amp;'
ODD_KEYS = [
    MARKUP,
    "checkout/exp%2F7/DE",
    "a&view=keys#b+c d?",
    "日本 é 🙂",
    "שלום-7",
    "long" * 256,
]


@contextmanager
def chromium():
    """Playwright holds the thread's event loop, so no fixture may keep this beyond its module."""
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("this needs Chromium, as from Debian's chromium package")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@contextmanager
def tab(browser, home, **options):
    """Fails on an error in a script, a breach of the page's policy, or a request to elsewhere."""
    page, faults = browser.new_page(**options), []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
    page.on("request", lambda sent: sent.url.startswith(home) or faults.append(sent.url))
    try:
        page.goto(home)
        yield page
    finally:
        page.close()
    assert not faults


def saved(folder, *updates):
    """The address of the page that `fit --html` writes for these updates."""
    results = Results([folder / "rows"], json=True, csv=False, html=folder / "page.html")
    for each in updates:
        results.put(each)
    results.print("")
    return (folder / "page.html").as_uri()


def numbers(text):
    return [float(x.replace("\N{MINUS SIGN}", "-").strip("%")) for x in text.split(" to ")]


def entry(name, estimate=1.0, half=0.5, status="ok"):
    """As release 1.0.0 wrote it, with no p_value."""
    bounds = {"std_error": half / 2, "lower": estimate - half, "upper": estimate + half}
    bounds = bounds if status == "ok" else dict.fromkeys(bounds)
    return {"name": name, "status": status, "estimate": estimate, **bounds}


def update(key, n=100, *coefficients, partition=0, offset=None, **fields):
    return {
        **{"schema": 1, "key": key, "model": "default", "status": "ok", "n": n, "level": 0.95},
        **{"always_valid": False, "loss": "linear", "method": "newton", "covariance": "plug-in"},
        "coefficients": list(coefficients) or [entry("a", half=(n + 1) ** -0.5)],
        "source": {"partition": partition, "offset": n if offset is None else offset},
        **fields,
    }
