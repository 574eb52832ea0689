"""`streamci view` in real Chromium, against real Kafka and a real worker."""

import re
import signal
import time
from contextlib import closing
from threading import Thread
from urllib.parse import urlencode

import numpy as np
import orjson
import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import NewPartitions
from playwright.sync_api import expect

from streamci.cli import app as command_line
from streamci.keys.advice import ADVICE
from streamci.view.feeds import Feeds
from streamci.view.queries import Keys
from tests.browser import MARKUP, ODD_KEYS, chromium, numbers, tab, update
from tests.kafka.harness import STREAMCI, App, Broker, Process, free_port, streamci, until
from tests.kafka.view import View

pytestmark = pytest.mark.xdist_group("view")  # they share a broker, a worker and a browser


IS_GREYED = """(bar) => {
    while (bar && getComputedStyle(bar).filter === "none") bar = bar.parentElement;
    return Boolean(bar);
}"""


def rows(count):
    rng = np.random.default_rng(count)
    price = rng.normal(size=count)
    y = 5 - 2 * price + rng.normal(size=count)
    return {"x": {"price": price.tolist(), "stuck": [1] * count}, "y": y.tolist()}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def broker(java, tmp_path_factory):
    """Its own, as a test restarts it."""
    broker = Broker(tmp_path_factory.mktemp("kafka")).start()
    yield broker
    broker.kill()


@pytest.fixture(scope="module")
def live(broker, tmp_path_factory):
    with closing(App(broker, tmp_path_factory.mktemp("view"), partitions=2)) as app:
        worker = app.worker()
        with closing(View(app.folder, *app.flags)) as view:
            worker.ready()
            yield app, view


@pytest.fixture
def page(browser, live):
    with tab(browser, live[1].url) as page:
        expect(page.locator("#state")).to_have_text("Live")
        yield page


def open_key(page, key):
    page.goto(f"{page.url.partition('#')[0]}#{urlencode({'view': 'key', 'key': key})}")


def fact(page, name):
    return page.locator(f"dt:text-is('{name}') + dd")


def test_an_interval_narrows_by_itself_and_a_withheld_one_has_advice(live, page):
    app, _ = live
    open_key(page, "shop")
    app.send([("shop", rows(5))])
    expect(fact(page, "Status")).to_have_text("Warming up")
    expect(page.locator(".why").first).to_contain_text(ADVICE["warming_up"])
    assert page.locator("td.estimate, .bar").count() == 0

    price, widths = page.locator("tr", has_text="price"), []
    price.locator("a").focus()
    for more, total in ((195, "200"), (9800, "10,000")):
        app.send([("shop", rows(more))])
        expect(fact(page, "Rows")).to_have_text(total)
        lower, upper = numbers(price.locator(".bounds").inner_text())
        widths.append((upper - lower, price.locator(".bar").bounding_box()["width"]))
    assert all(late < early / 3 for early, late in zip(*widths, strict=True))
    exact = app.latest()["shop"]["coefficients"][1]
    assert [lower, upper] == pytest.approx([exact["lower"], exact["upper"]], abs=0.00051)
    expect(price.locator("a")).to_be_focused()
    history = page.locator("figure", has_text="price").locator("title")
    expect(history).to_have_text(
        [re.compile("^5 rows: withheld"), *map(re.compile, ("^200", "^10,"))]
    )
    expect(page.locator("tr", has_text="stuck")).to_contain_text(ADVICE["unidentified"])

    app.send([("shop", {"command": "reset"}), ("shop", rows(150))])
    expect(fact(page, "Rows")).to_have_text("150")
    assert page.locator("figure").count() == 0
    for total, command in (300, "reset"), (600, "delete"):  # No update shows the key empty.
        app.send([("shop", {"command": command}), ("shop", rows(total))])
        expect(fact(page, "Rows")).to_have_text(str(total))
        assert page.locator("figure").count() == 0
    app.send([("shop", {"command": "delete"})])
    expect(page.locator("main")).to_contain_text("There is no such key")


def test_search_finds_odd_keys_and_markup_stays_text(live, page):
    live[0].send((key, rows(100)) for key in ODD_KEYS)
    for key in ODD_KEYS:
        page.fill("#find", key[:20].upper())
        expect(page.locator("tbody a")).to_have_text([key])
        page.click("tbody a")
        expect(fact(page, "Rows")).to_have_text("100")
        assert (page.inner_text("h1"), page.title()) == (key, f"{key} · streamci")
        assert page.locator("img, h1 b").count() == 0
        page.go_back()
    open_key(page, MARKUP)
    page.get_by_role("link", name="price").click()
    expect(page.locator("h1")).to_have_text("price across keys")
    assert set(page.locator("tbody a").all_text_contents()) >= set(ODD_KEYS)
    assert page.locator("img, tbody b").count() == 0


def test_numbers_are_marked_as_stale_while_one_or_both_of_two_workers_are_away(app, browser):
    def lifted(count, by):
        arms = ["A", "B"] * count
        y = np.random.default_rng(count).normal([10 + by * (arm == "B") for arm in arms])
        return {"x": {"arm": arms}, "y": y.tolist()}

    def is_marked(is_so):
        expect(page.locator("#state")).to_have_text("Workers are away" if is_so else "Live")
        assert ("may be out of date" in page.inner_text("#notices")) == is_so
        assert page.locator(".bar").first.evaluate(IS_GREYED) == is_so

    # The group would not notice a frozen worker within this test.
    app.configure('[kafka]\nsession.timeout.ms = 120000\n[[model]]\nname = "m"\nlift = "arm"')
    workers = [app.worker(), app.worker()]
    for worker in workers:
        worker.ready()
    until(lambda: all(e.metric("streamci_partitions") == [2] for e in workers), describe=app.logs)
    app.send([("m/a", lifted(500, 1))])
    with closing(View(app.folder, *app.flags)) as view, tab(browser, view.url) as page:
        open_key(page, "m/a")
        expect(page.locator("#lift td.estimate")).to_contain_text("+")
        is_marked(False)
        for worker, silent in zip(workers, (2, 4), strict=True):
            worker.pause()
            expect(page.locator("#notices")).to_contain_text(f"for {silent} of 4 partitions")
            is_marked(True)
        app.send([("m/a", lifted(5000, -1))])
        for worker in workers:
            worker.resume()
        is_marked(False)
        expect(page.locator("#lift td.estimate")).not_to_contain_text("+")

        view.kill()
        expect(page.locator("#state")).to_have_text("No connection")
        updated = fact(page, "Updated")
        expect(updated).not_to_have_text(updated.inner_text())


def test_only_requests_by_address_are_answered(live):
    _, view = live
    for path in ("/", "/api/keys"):
        for host in ("localhost:1", "127.0.0.1", "[::1]:80"):
            assert view.get(path, Host=host)[0] == 200
        for host in (f"shop.example:{view.port}", "127.0.0.1.example", "localhost.example", ""):
            assert view.get(path, Host=host)[0] == 403
    for query in ("keys?page=0", "keys?sort=n;--", "key", "compare?model=m&name=a&kind=source"):
        assert view.get(f"/api/{query}")[0] == 400


def test_a_topic_that_comes_late_grows_holds_rubbish_and_is_made_anew(app, browser):
    name = app.topics.intervals
    with closing(View(app.folder, *app.flags)) as view, tab(browser, view.url) as page:
        keys, notices = page.locator("tbody a"), page.locator("#notices")
        expect(notices).to_contain_text(f"There is no topic {name}")
        app.cluster.ensure(name, 1)
        app.send([("a", b"{"), ("a", None), ("a", update("a"))], topic=name)
        aborted = app.transactional_producer()
        aborted.begin_transaction()
        app.send([("aborted", update("aborted"))], topic=name, producer=aborted)
        aborted.abort_transaction()
        expect(notices).to_contain_text(f"Skipped 2 messages in {name} that no worker wrote.")
        expect(page.locator("#state")).to_have_text("Workers unknown")

        app.admin.create_partitions([NewPartitions(name, 2)])[name].result()
        until(lambda: len(app.producer.list_topics(name, 30).topics[name].partitions) == 2)
        app.send([("b", update("b"))], partition=1, topic=name)
        expect(keys).to_have_text(["a", "b"])

        view.pause()  # so that it never sees the topic absent
        app.admin.delete_topics([name])[name].result()
        until(lambda: not app.cluster.describe(name))
        app.cluster.ensure(name, 2)
        longer = [("c", update("c", n)) for n in range(20)]
        app.send(longer, partition=1, topic=name, producer=Producer(app.client))
        view.resume()
        expect(keys).to_have_text(["c"])
        expect(notices).not_to_contain_text("Skipped")

        assert view.stop() == 0
        expect(page.locator("#state")).to_have_text("No connection")


def test_the_newest_updates_are_shown_while_the_older_are_still_unread(app):
    def shown():
        answer = feeds.answer(Keys())
        return answer["health"]["state"], answer["health"]["partial"], len(answer["rows"])

    name, feeds = app.topics.intervals, Feeds(app.connection)
    app.cluster.ensure(name, 2)
    yesterday = int(1000 * (time.time() - 86_400))
    app.producer.produce(name, orjson.dumps(update("quiet")), "quiet", 0, timestamp=yesterday)
    app.send([("busy", update("busy"))], partition=0, topic=name)
    assert shown()[1:] == (False, 0)
    bridge = Thread(target=feeds.bridge, daemon=True)
    bridge.start()
    until(lambda: shown() == ("live", True, 1), describe=shown)
    feeds.whole.run(until=lambda: not bridge.is_alive())
    assert shown()[1:] == (False, 2)


def test_the_page_says_when_kafka_is_away_and_recovers(live, page, tmp_path):
    app, _ = live
    open_key(page, "steady")
    app.send([("steady", rows(100))])
    expect(fact(page, "Rows")).to_have_text("100")
    app.broker.kill()
    with closing(View(tmp_path, *app.flags)) as started_meanwhile:
        expect(page.locator("#state")).to_have_text("Kafka is away")
        expect(page.locator("#notices")).to_contain_text("may be out of date")
        assert fact(page, "Rows").inner_text() == "100"
        until(lambda: started_meanwhile.state() == "away")
        with tab(page.context.browser, started_meanwhile.url) as other:
            expect(other.locator("main")).to_contain_text("Not read yet")
            open_key(other, "steady")
            expect(other.locator("h1")).to_have_text("steady")
            expect(other.locator("main")).to_contain_text("Not read yet")
        app.broker.start()
        app.send([("steady", rows(200))])
        expect(fact(page, "Rows")).to_have_text("300")
        expect(page.locator("#state")).to_have_text("Live")
        until(lambda: started_meanwhile.state() == "live")
        assert started_meanwhile.ask("key", key="steady")["update"]


@pytest.mark.slow
def test_a_frozen_broker_is_away_too(live, page):
    live[0].broker.pause()
    try:
        expect(page.locator("#state")).to_have_text("Kafka is away", timeout=15_000)
    finally:
        live[0].broker.resume()
    expect(page.locator("#state")).to_have_text("Live")


@pytest.mark.slow
def test_it_starts_again_if_kafka_has_dropped_updates_that_it_had_not_read(app):
    def keys():
        return [row["key"] for row in view.ask("keys")["rows"]]

    name = app.topics.intervals
    app.cluster.ensure(name, 1)
    app.send([("a", update("a"))], topic=name)
    with closing(View(app.folder, *app.flags)) as view:
        until(lambda: keys() == ["a"])
        view.pause()
        time.sleep(1)  # until its last fetch has come back empty
        app.send([("a", update("a", status="deleted")), ("b", update("b"))], topic=name)
        (dropping,) = app.admin.delete_records([TopicPartition(name, 0, 2)]).values()
        dropping.result()
        view.resume()
        until(lambda: keys() == ["b"], describe=keys)


@pytest.mark.slow
def test_the_demo_serves_the_page_until_it_is_stopped(browser, tmp_path):
    demo = Process(tmp_path / "demo.log").run([*STREAMCI, "demo", "--stay"])
    try:
        found = until(lambda: re.search(r"intervals at (\S+)", demo.log()), 180, demo.log)
        with tab(browser, found[1]) as page:
            page.get_by_role("link", name="shop-0").click()
            expect(page.locator("#state")).to_have_text("Live")
            expect(page.locator("figure")).to_have_count(4)
            expect(fact(page, "Rows")).not_to_have_text(fact(page, "Rows").inner_text())
            demo.process.send_signal(signal.SIGINT)
            expect(page.locator("#state")).to_have_text("No connection")
            assert demo.process.wait(60) == 0
    finally:
        demo.stop()


def test_the_workers_host_and_port_are_not_the_pages(monkeypatch, tmp_path):
    (tmp_path / "config").write_text('port = 6066\napp_id = "shop"')
    monkeypatch.setenv("STREAMCI_HOST", "0.0.0.0")
    given = command_line.parse_args(["view", "--config", str(tmp_path / "config")])[1].arguments
    assert (given["host"], given["port"], given["connection"].app_id) == ("127.0.0.1", 6065, "shop")


@pytest.mark.slow
def test_what_waiting_cannot_mend_stops_it_with_one_line(live):
    taken, nowhere = live[1].port, f"127.0.0.1:{free_port()}"
    for flags, words in (([taken], "Give another --port"), ([0, "--ca-file", "no.pem"], "no.pem")):
        run = streamci("view", "--broker", nowhere, "--port", *flags)
        assert run.returncode == 1 and run.stderr.count("\n") == 1 and words in run.stderr
