"""`fit --html` in real Chromium."""

import csv
import re
from functools import partial
from urllib.parse import urlencode

import numpy as np
import orjson
import pytest
from playwright.sync_api import expect

from tests.browser import MARKUP, ODD_KEYS, chromium, entry, numbers, saved, tab, update

pytestmark = pytest.mark.xdist_group("saved page")  # they share a browser


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def save(tmp_path):
    return partial(saved, tmp_path)


def test_the_page_shows_what_fit_found_and_warns_of_skipped_rows(browser, run, tmp_path):
    rng, rows, html = np.random.default_rng(0), tmp_path / "rows.csv", tmp_path / "page.html"
    arms = rng.choice(["A", MARKUP], 600)
    targets = [*(10 + (arms != "A") + rng.normal(size=600))[:500], *[""] * 100]
    with rows.open("w") as file:
        csv.writer(file).writerows([("arm", "y"), ("A", 10), *zip(arms, targets, strict=True)])
    flags = "--target", "y", "--features", "arm", "--lift", "arm", "--where", "arm != 'C'"
    _, out, _ = run("fit", rows, *flags, "--json", "--html", html)
    (lift,) = orjson.loads(out)["lift"]
    with tab(browser, html.as_uri()) as page:
        expect(page.locator("#notices")).to_contain_text("100 of 601 rows (17%) were skipped")
        expect(page.locator("#notices .plain")).to_contain_text(re.compile(r"\by\b.*arm != 'C'"))
        page.click("tbody a")
        expect(page.locator("#lift tbody .name")).to_have_text(f"arm[{MARKUP}]against A")
        shown = numbers(page.inner_text("#lift td.bounds"))
        assert shown == pytest.approx([100 * lift["lower"], 100 * lift["upper"]], abs=0.051)


def test_odd_keys_stay_text_have_links_and_fit_a_phone(browser, save):
    keys = [*ODD_KEYS, "a\u202eb\n"]
    home = save(*(update(key, 9, entry(key), model=key, reference={key: key}) for key in keys))
    with tab(browser, home, viewport={"width": 360, "height": 700}) as page:
        for key in [*ODD_KEYS, r"a\u202eb\u000a"]:
            for title in (key, f"{key} across keys"):
                page.locator("tbody a").get_by_text(key, exact=True).click()
                expect(page.locator("h1")).to_have_text(title)
                assert page.evaluate("document.documentElement.scrollWidth") == 360
                assert page.locator("img, h1 b, tbody b").count() == 0
            page.click(".brand")
            expect(page.locator("h1")).to_have_text("Keys")


def test_the_keyboard_searches_and_pages_through_hundreds_of_coefficients(browser, save):
    wide = update("wide", 9, *(entry(f"x{j}", j) for j in range(256)))
    with tab(browser, save(wide, *(update(f"shop-{i}") for i in range(120)))) as page:
        expect(page.locator("tbody a").nth(10)).to_have_text("shop-10")
        page.keyboard.type("/WID")
        expect(page.locator("tbody a")).to_have_text(["wide"])
        page.keyboard.press("ArrowDown")
        page.keyboard.press("Enter")
        page.get_by_text("Next").press("Enter")
        expect(page.locator("tbody a").first).to_have_text("x24")
        page.keyboard.type("/x25")
        expect(page.locator("tbody a")).to_have_text(["x25", *(f"x25{j}" for j in range(6))])
        page.reload()
        expect(page.locator("tbody a")).to_have_count(7)


def test_a_comparison_is_sorted_drawn_to_scale_and_warns_of_mixed_references(browser, save):
    def key(name, lift, against="A"):
        return update(name, 9, entry("v[B]", 99), lift=[lift], reference={"v": against})

    home = save(
        key("a", entry("v[B]", status="no_baseline") | {"estimate": None}),
        key("b", entry("v[B]", -0.2, 0.1)),
        key("c", entry("v[B]", 0.1, 0.2), against="C"),
    )
    query = urlencode({"view": "compare", "model": "default", "kind": "lift", "name": "v[B]"})
    with tab(browser, home) as page:
        page.goto(f"{home}#{query}")
        expect(page.locator("main .notice")).to_contain_text("different reference levels")
        page.select_option("#sort", "highest")
        expect(page.locator("tbody a")).to_have_text(["c", "b", "a"])
        expect(page.locator(".why")).to_contain_text("Use the difference")
        zero = page.locator(".zero").first.evaluate("line => line.getBoundingClientRect().x")
        c, b = (bar.bounding_box() for bar in page.locator(".bar").all())
        ends = [bar["x"] + share * bar["width"] - zero for bar in (c, b) for share in (0, 1)]
        assert np.divide(ends, 5 * b["width"]) == pytest.approx([-0.1, 0.3, -0.3, -0.1], abs=0.002)


def test_rounding_keeps_bounds_apart_and_on_their_side_of_zero(browser, save):
    cases = [(1.0004, 1), (-1.0004, 1), (1e9, 1e-3), (3e-30, 1e-30), (2e50, 1e48), (5, 0), (0, 0)]
    entries = [entry(f"x{j}", *case) for j, case in enumerate(cases)]
    with tab(browser, save(update("k", 9, *entries))) as page:
        page.click("tbody a")
        expect(page.locator("td.bounds")).to_have_count(len(cases))
        texts = page.locator("td.bounds").all_inner_texts()
    for text, (estimate, half) in zip(texts, cases, strict=True):
        shown, exact = numbers(text.replace(",", "")), [estimate - half, estimate + half]
        assert shown == pytest.approx(exact, abs=half / 15, rel=0), text
        assert list(np.sign(shown)) == list(np.sign(exact)), text


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--html", "rows.csv"], "would overwrite the input"),
        (["--html", "absent/page.html"], "Cannot write absent/page.html"),
        (["--html", "."], "Cannot write ."),
        (["--csv", "--json"], "not both"),
    ],
)
def test_a_wrong_output_is_refused_in_one_line(run, tmp_path, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text("y\n1\n2\n")
    status, out, errors = run("fit", "rows.csv", "--target", "y", *flags)
    assert (status, out, errors.count("\n")) == (1, "", 1) and words in errors
    assert (tmp_path / "rows.csv").read_text() == "y\n1\n2\n"
