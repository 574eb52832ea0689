"""The page answers a reader's questions, in real Chromium, both served and saved as a file."""

import asyncio
import time
from contextlib import ExitStack, closing
from threading import Thread
from urllib.parse import urlencode

import orjson
import pytest
from aiohttp import web
from playwright.sync_api import expect

from streamci.view import server, updates
from streamci.view.store import Arrival, Store
from tests.browser import chromium, entry, saved, tab, update

pytestmark = pytest.mark.xdist_group("page's answers")  # They share a browser.
only_served = pytest.mark.parametrize("served", [True])
both_forms = pytest.mark.parametrize("served", [True, False], ids=["served", "saved"])


class Site:
    """The page's server and store. Updates are put in as if a worker and Kafka were well."""

    def __init__(self):
        self.store, self._loop = Store(), asyncio.new_event_loop()
        self._thread = Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._runner = web.AppRunner(server._routes(self), shutdown_timeout=0.1)
        self._call(self._runner.setup())
        self._call(web.TCPSite(self._runner, "127.0.0.1", 0).start())
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}/"

    def send(self, *sent):
        bodies = map(orjson.dumps, sent)
        self.store.add(Arrival(updates.read(each), each, 0, time.time()) for each in bodies)

    def answer(self, query):
        health = {"state": "live", "age": 0, "now": time.time(), "workers": {"state": "live"}}
        with self.store.open() as disk:
            return {"health": health} | query.answer(disk)

    def close(self):
        if self._thread.is_alive():
            self._call(self._runner.cleanup())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()

    def _call(self, work):
        asyncio.run_coroutine_threadsafe(work, self._loop).result(30)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def site():
    with closing(Site()) as site:
        yield site


@pytest.fixture
def show(browser, served, site, tmp_path):
    def show(keys, size=(1200, 700), **query):
        site.send(*keys)
        home = site.url if served else saved(tmp_path, *keys)
        viewport = dict(zip(("width", "height"), size, strict=True))
        page = stack.enter_context(tab(browser, home, viewport=viewport))
        if query:
            page.goto(f"{home}#{urlencode(query)}")
        return page

    with ExitStack() as stack:
        yield show


def lifted(key, lift=0.1, half=0.05, name="variant[B]", against="A", status="ok", **fields):
    lifts, reference = [entry(name, lift, half, status)], {"variant": against}
    return update(key, 100, entry(name), lift=lifts, reference=reference, **fields)


def gated(key, verdict, lift=0.1, margin=0.0, **fields):
    gate = {"verdict": verdict, "reason": f"The reason of {key}."}
    return lifted(key, lift, gate=gate, worse="lower", margin=margin, **fields)


def fact(page, name):
    return page.locator(f'dt:text-is("{name}") + dd')


def names(page):
    return page.locator("tbody .name > a")


def middle(locator):
    return (box := locator.bounding_box())["x"] + box["width"] / 2


ACROSS = {"view": "compare", "model": "default", "kind": "lift", "name": "variant[B]"}
SHOPS = [lifted(f"shop-{number}") for number in range(60)]


@both_forms
def test_the_list_has_each_effect_verdict_and_warning_with_failing_gates_first(show):
    warning = {"code": "shares_mismatch", "text": "The split is off."}
    page = show([gated("a", "pass"), lifted("b", warnings=[warning]), gated("c", "fail", -0.2)])
    expect(names(page)).to_have_text(["c", "a", "b"])
    expect(page.locator("td.effect b")).to_have_text(["\N{MINUS SIGN}20.0%", "+10.0%", "+10.0%"])
    expect(page.locator("td.status")).to_have_text(["Fails", "Passes", "1 warning"])
    expect(page.locator("tbody .good")).to_have_text("Passes")


@both_forms
@pytest.mark.parametrize(
    ("verdict", "decision"), [("pass", "Ship it"), ("undecided", "Not yet"), ("fail", "Do not")]
)
def test_an_experiment_has_one_scorecard(show, verdict, decision):
    arms = [{"level": "A", "n": 52}, {"level": "B", "n": 48}]
    of_all = {"arms": arms, "unassigned": 0.25, "warnings": [{"code": "x", "text": "It is off."}]}
    page = show(
        [
            gated("shop/7/refunds", verdict, 0.0, 0.1, model="shop/refunds", **of_all),
            gated("shop/7/revenue", "pass", model="shop/revenue", **of_all),
            gated("shop/70/revenue", "pass", model="shop/revenue", **of_all),
        ]
    )
    page.locator(".scorecards").get_by_text("shop/7", exact=True).click()
    expect(page.locator(".decision")).to_contain_text(decision)
    expect(names(page)).to_have_text(["revenue", "refunds"])
    expect(page.locator(".arms dd")).to_have_text(["52 52.0%", "48 48.0%"])
    expect(page.locator(".checks .notice")).to_have_text("It is off.")
    expect(page.locator(".checks")).to_contain_text("25%")
    assert ("The reason of shop/7/refunds." in page.inner_text("main")) == (verdict != "pass")
    goal, guardrail = (middle(each) for each in page.locator("line.mark").all())
    assert goal - guardrail == pytest.approx(middle(page.locator("circle").first) - goal, abs=1)


@both_forms
def test_a_comparison_shows_the_keys_that_lack_the_name_and_says_why(show):
    keys = [lifted(f"exp-{number}") for number in range(7)]
    keys += [lifted(f"exp-{number}", name="variant[A]", against="B") for number in (7, 8, 9)]
    keys += [lifted("exp-10", name="variant[C]"), update("exp-11", 3, status="warming_up")]
    page = show(keys, **ACROSS)
    expect(page.locator(".why .badge")).to_have_text(
        [*["Is the reference here"] * 3, "Lacks this name", "Warming up"]
    )
    assert (names(page).count(), fact(page, "No interval").inner_text()) == (12, "5")
    expect(page.locator("main .notice")).to_contain_text("different reference levels")


@both_forms
def test_a_comparison_of_medians_with_p90s_has_a_notice(show):
    keys = [lifted(f"{each}", loss="quantile", quantile=each) for each in (0.5, 0.9)]
    page = show(keys, **ACROSS)
    expect(page.locator("main .notice")).to_contain_text("differ in their loss, quantile")
    expect(page.locator("tbody small")).to_contain_text(["quantile 0.5", "quantile 0.9"])


@both_forms
def test_a_key_is_marked_by_its_q_value_against_zero_or_the_fleet(show):
    """One key in 60 is 2.4 standard errors from the others, as is likely by chance."""
    page = show([*SHOPS, lifted("lucky", 0.16), lifted("odd", 0.3)], **ACROSS)
    expect(fact(page, "Above zero")).to_have_text("62")
    page.select_option("#against", "fleet")
    expect(fact(page, "Above the fleet")).to_have_text("1")
    expect(fact(page, "Fleet's median")).to_contain_text("+10.0")
    expect(page.locator("tr:has(svg.above) a")).to_have_text(["odd"])


@both_forms
def test_a_noisy_key_does_not_set_the_scale_which_holds_on_each_page_and_stays_in_sight(show):
    keys = [lifted("noisy", 0.2, 30), *SHOPS, lifted("zoo", 0.5)]
    page = show(keys, **ACROSS)
    expect(page.locator("h1")).to_contain_text("across keys")
    ticks, width = page.locator("thead text").all_text_contents(), page.locator(".bar").nth(1)
    width = width.bounding_box()["width"]
    assert width > 40
    page.locator("#pager").scroll_into_view_if_needed()
    expect(page.locator("thead .plot")).to_be_in_viewport()
    page.get_by_text("Next").click()
    expect(names(page).last).to_have_text("zoo")
    assert page.locator("thead text").all_text_contents() == ticks
    assert page.locator(".bar").first.bounding_box()["width"] == pytest.approx(width, abs=0.5)


@both_forms
def test_withheld_lifts_have_a_filter_with_reasons_that_follows_the_search_and_the_model(show):
    cold = [update(f"new-{number}", 3, status="warming_up", model="other") for number in range(5)]
    page = show([lifted("a"), lifted("b", status="no_baseline"), *cold])
    chips = page.locator(".chip")
    expect(chips).to_have_text(["All 7", "Withheld 6", "Baseline may be zero 1", "Warming up 5"])
    page.fill("#find", "new-3")
    expect(chips).to_have_text(["All 1", "Withheld 1", "Warming up 1"])
    page.fill("#find", "")
    page.select_option("#model", "default")
    expect(chips).to_have_text(["All 2", "Withheld 1", "Baseline may be zero 1"])
    page.get_by_text("Withheld").click()
    expect(names(page)).to_have_text(["b"])
    expect(page.locator("td.effect")).to_have_text("Baseline may be zero")


@only_served
@pytest.mark.parametrize("others", [SHOPS[:3], SHOPS], ids=["moved", "pushed off the page"])
def test_enter_opens_the_key_in_focus_though_the_order_has_changed(show, site, others):
    page = show([lifted("first"), lifted("mine"), lifted("last")], sort="updated")
    expect(names(page)).to_have_text(["last", "mine", "first"])
    names(page).nth(1).focus()
    site.send(*others)
    expect(names(page).first).to_have_text(others[-1]["key"])
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("mine")


@both_forms
def test_back_returns_to_the_same_place_and_enter_opens_the_match(show):
    page = show(SHOPS)
    link = page.get_by_role("link", name="shop-40")
    link.scroll_into_view_if_needed()
    place = page.evaluate("scrollY")
    link.click()
    expect(page.locator("h1")).to_have_text("shop-40")
    page.go_back()
    expect(link).to_be_focused()
    assert page.evaluate("scrollY") == place > 1000
    page.keyboard.type("/shop-57\n")
    expect(page.locator("h1")).to_have_text("shop-57")


@only_served
def test_the_list_stays_when_one_types_while_the_server_is_down(show, site):
    page = show(SHOPS[:3])
    expect(names(page)).to_have_count(3)
    site.close()
    page.keyboard.type("/shop-1")
    expect(page.locator("#state")).to_have_text("No connection")
    assert (names(page).count(), page.input_value("#find")) == (3, "shop-1")


@both_forms
def test_a_search_ignores_accents_and_encoding_and_takes_a_star(show):
    keys = ["exp/a%2Fb test", "exp/Zürich", "shop-4", "shop-41", "workshop-4", "shop-14"]
    page = show([lifted(key) for key in keys])
    searches = {"a/b test": keys[:1], "zurich": keys[1:2], "shop-4*": keys[2:4], "[*(": []}
    for words, found in searches.items():
        page.fill("#find", words)
        expect(names(page)).to_have_text(found)


WHOLE = """(cell) => {
    const range = document.createRange();
    range.selectNodeContents(cell);
    const [own, text] = [cell.closest("tr"), range].map((each) => each.getBoundingClientRect());
    const isCut = cell.scrollWidth - cell.clientWidth + cell.scrollHeight - cell.clientHeight > 1;
    return !isCut && text.left >= own.left && text.right <= own.right && text.bottom <= own.bottom;
}"""


@both_forms
@pytest.mark.parametrize("size", [(360, 700), (1200, 700)], ids=["phone", "desk"])
def test_long_keys_and_numbers_are_whole_and_levels_are_sorted(show, size):
    keys = [f"checkout/one-click-payment-experiment-2026/europe-west/{end}" for end in ("de", "fr")]
    levels = [entry(f"shop[{number}]", 12_345_678_901.0, 2e6) for number in range(60, 0, -1)]
    page = show([update(key, 12_345_678_901, *levels) for key in keys], size)
    expect(names(page)).to_have_text(keys)
    assert all(page.locator("tbody .name, td.n").evaluate_all(f"(all) => all.map({WHOLE})"))
    names(page).first.click()
    expect(names(page)).to_have_text([f"shop[{number}]" for number in range(1, 25)])
    expect(page.locator("td.estimate").first).to_have_text("12,345,678,901")
    assert all(page.locator("td.estimate, td.bounds").evaluate_all(f"(all) => all.map({WHOLE})"))
    assert page.evaluate("document.documentElement.scrollWidth") == size[0]


@only_served
def test_a_history_is_shown_by_event_time_or_by_rows(show):
    times = (
        {"first": "2026-01-01T00:00:00Z", "last": f"2026-01-0{day}T12:00:00Z"} for day in "129"
    )
    keys = [update("k", n, time=time) for n, time in zip((10, 100, 1000), times, strict=True)]
    page = show(keys, view="key", key="k")
    readings = page.locator("figure rect")
    expect(readings).to_contain_text([f"2026-01-0{day} 12:00:00 UTC" for day in "129"])
    assert readings.first.get_attribute("width") == "6.25"  # This is half of one day in eight.
    page.select_option("#by", "rows")
    expect(readings).to_contain_text(["10 rows", "100 rows", "1,000 rows"])
    assert float(readings.first.get_attribute("width")) == pytest.approx(25)
