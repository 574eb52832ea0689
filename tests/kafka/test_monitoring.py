"""The metrics and routes of real workers, and real Prometheus with the rules and the dashboard."""

import json
import re
import time
from contextlib import closing
from urllib.parse import quote

import numpy as np
import pytest

from tests.deploy.dashboard import DASHBOARD, PANELS, SOURCE_SERIES, fill
from tests.deploy.promtool import promtool
from tests.kafka.harness import App, until
from tests.kafka.prometheus import Prometheus

pytestmark = pytest.mark.xdist_group("monitoring")  # they share workers and Prometheus

ODD_NAMES = ['say "hi"} or up{a="', "back\\slash\\n\\", "it's $job", "a/../b//?#%2F", "é 日本"]
UNLISTED_NAMES = ["two\nlines\r\n# TYPE up", "tick`"]  # which the dashboard does not offer


class Dashboard(Prometheus):
    def panel(self, title, *label):
        return self.query(fill(PANELS[title]["targets"][0]["expr"]), *label)

    def catch_up(self):
        """Until the rules, the last of which yields this series, have seen scrapes from now on."""
        for series in ("up", "job:streamci_consumer_lag_messages:sum"):
            later = f"min(timestamp({series})) > {time.time()}"
            until(lambda later=later: self.query(later), describe=self.log)


def batch(rng, rows, slope=1, name="a"):
    """The features are correlated and off centre, so a key's estimates are correlated too."""
    a = rng.normal(1, 1, rows).round(3)
    b = (a + rng.normal(0, 1, rows)).round(3)
    y = (1 + slope * (2 * a - b) + rng.normal(0, 1, rows)).round(3)
    truth = {"intercept": 1, name: 2 * slope, "b": -slope}
    return {"x": {name: a.tolist(), "b": b.tolist()}, "y": y.tolist(), "truth": truth}


def sharing(workers):
    return all(w.metric("streamci_partitions") == [2] for w in workers)


@pytest.fixture(scope="module")
def pair(broker, tmp_path_factory):
    """Two workers and Prometheus. Keys that start with `steady` are a model of their own."""
    with closing(App(broker, tmp_path_factory.mktemp("monitoring"))) as app:
        app.configure(
            '[[model]]\nname = "steady"\nkeys = "steady*"\n[[model]]\nkeys = "ab/*"\nlift = "arm"'
            '\n[[model]]\nname = "canary"\nkeys = "canary/*"\nlift = "arm"\n'
            'gate = { worse = "higher", margin = 0.05 }'
        )
        workers = [app.worker(), app.worker()]
        prometheus = Dashboard(app.folder, workers)
        try:
            until(lambda: sharing(workers), describe=app.logs)
            until(lambda: prometheus.query("up") == [1, 1], describe=prometheus.log)
            yield app, prometheus
        finally:
            prometheus.kill()


@pytest.fixture(scope="module")
def odd_keys(pair):
    """Each has a feature of the same name, and enough rows for a check."""
    app, prometheus = pair
    rng, names = np.random.default_rng(0), ODD_NAMES + UNLISTED_NAMES
    for number, name in enumerate(names):
        app.send([(name, batch(rng, 2000, name=name))], partition=number % app.partitions)
    app.settle()
    prometheus.catch_up()
    return names


@pytest.fixture(scope="module")
def gated_keys(pair):
    """Each is named for its verdict. The one that fails also has rows that are refused."""
    app, prometheus = pair
    rng = np.random.default_rng(2)
    for name, lift in {"fail": 0.5, "pass-1": 0, "pass-2": -0.2, "undecided": 0.05}.items():
        y = np.repeat(rng.normal(10, 1, 1000), 2) * np.tile([1, 1 + lift], 1000)
        app.send([(f"canary/{name}", {"x": {"arm": ["A", "B"] * 1000}, "y": y.tolist()})])
    app.send([("canary/no-data", {"x": {"arm": ["A"] * 100}, "y": list(range(100))})])
    app.send([("canary/fail", {"x": {"arm": "A"}, "y": "many"})] * 500)
    app.settle()
    prometheus.catch_up()


@pytest.mark.slow
def test_coverage_is_nominal_on_steady_data_and_its_alert_fires_on_drift(pair):
    app, prometheus = pair
    rng = np.random.default_rng(0)

    def send(rows, slope):
        app.send((f"steady-{key}", batch(rng, rows, slope)) for key in range(200))
        app.settle()
        prometheus.catch_up()

    def coverage(basis):
        labels = f'{{model="steady",basis="{basis}"}}'
        counts = f"streamci_coverage_intervals{labels}"
        return prometheus.query(f"sum(streamci_coverage{labels} * {counts}) / sum({counts})")

    hourly = 'model:streamci_coverage:ratio1h{model="steady"}'
    send(61, slope=1)
    assert coverage("truth") and not coverage("later_data") and not prometheus.query(hourly)
    send(9939, slope=1)
    (steady,), (truth,), (pooled,) = (
        *map(coverage, ("later_data", "truth")),
        prometheus.query(hourly),
    )
    print(f"steady: later_data {steady:.3f}, from counters {pooled:.3f}, truth {truth:.3f}")
    assert 0.92 <= steady <= 0.98 and 0.92 <= pooled <= 0.98
    assert steady == pytest.approx(truth, abs=0.03)
    (checks,), (pairs,) = (
        prometheus.query(f'sum(streamci_coverage_{counter}_total{{model="steady"}})')
        for counter in ("checks", "check_pairs")
    )
    # A few coefficients have no interval yet at 31 rows.
    assert 200 * 3 * 7.9 < checks <= 200 * 3 * 8 and pairs == 3 * checks
    alert = 'ALERTS{alertname="StreamciCoverageLow",model="steady",alertstate="firing"}'
    assert prometheus.query(f"count_over_time({alert}[1h])") == []
    assert set(prometheus.panel("Can I trust the intervals?")) == {1}

    send(6000, slope=-1)
    (drifted,), (pooled,) = coverage("later_data"), prometheus.query(hourly)
    print(f"flipped: later_data {drifted:.3f}, from counters {pooled:.3f}")
    assert drifted < 0.8
    until(lambda: prometheus.query(alert), 10)
    assert 0 in prometheus.panel("Can I trust the intervals?")


def test_the_dashboard_shows_the_workers_gates_and_warnings(pair, gated_keys):
    _, prometheus = pair
    titles = ("Gates that fail", "Gates that pass", "Gates undecided", "Gates with no data")
    assert [prometheus.panel(title) for title in titles] == [[1], [2], [1], [1]]
    listed = prometheus.panel("Gates that do not pass", "key")
    assert listed == ["canary/fail", "canary/no-data", "canary/undecided"]
    columns = (prometheus.panel("Keys with warnings", *e) for e in (["model"], ["code"], []))
    assert ("canary", "rows_refused", 1) in zip(*columns, strict=True)


def test_every_dashboard_query_gets_data(pair, odd_keys, gated_keys):
    app, prometheus = pair
    rng = np.random.default_rng(1)
    app.send((f"plain-{key}", batch(rng, 2000)) for key in range(40))
    arms = {"x": {"arm": ["A", "B"] * 500}, "y": rng.normal(10, 1, 1000).tolist()}
    app.send((f"ab/{name}", arms) for name in ODD_NAMES)
    app.settle()
    prometheus.catch_up()
    offered = {}
    for variable in DASHBOARD["templating"]["list"]:
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        offered[label] = set(prometheus.query(fill(series, key=ODD_NAMES[0]), label))
    assert offered["job"] == {"streamci"}
    assert offered["key"] & set(odd_keys) == set(ODD_NAMES)
    assert offered["coefficient"] == {"intercept", ODD_NAMES[0], "b"}
    # These show only if no key has a warning, or if a worker is down.
    stand_ins = PANELS["Keys with warnings"]["targets"][1:]
    assert [prometheus.query(fill(each["expr"])) for each in stand_ins] == [[], []]
    for panel in DASHBOARD["panels"]:
        for query in (e["expr"] for e in panel.get("targets", []) if e not in stand_ins):
            prefix = "ab/" if "streamci_lift" in query else ""
            may_be_empty = any(name in query for name in SOURCE_SERIES)
            for filled in {fill(query, key=prefix + name, coefficient=name) for name in ODD_NAMES}:
                values = prometheus.query(filled)
                assert (values or may_be_empty) and np.isfinite(values).all(), filled
    assert prometheus.panel("Is it keeping up?") == [1]


def test_any_name_stays_text_in_the_metrics(pair, odd_keys):
    app, prometheus = pair
    latest = app.latest()
    for name in odd_keys:
        interval, text = latest[name]["coefficients"][1], json.dumps(name)
        for metric, expected in (
            ("estimate", interval["estimate"]),
            ("interval_lower", interval["lower"]),
            ("interval_upper", interval["upper"]),
            ("interval_width", interval["upper"] - interval["lower"]),
        ):
            series = f"streamci_{metric}{{key={text},coefficient={text}}}"
            assert prometheus.query(series) == [expected]
    for worker in app.workers:
        promtool("check", "metrics", input=worker.get("/metrics")[1])


def test_any_worker_gives_a_keys_update_or_points_to_its_owner(pair, odd_keys):
    app, _ = pair
    latest = app.latest()
    for key in odd_keys:
        path = "/models/" + quote(key, safe="")
        owner, other = sorted(app.workers, key=lambda worker: worker.get(path)[0])
        status, body, _ = owner.get(path)
        assert (status, json.loads(body)) == (200, latest[key])
        status, _, headers = other.get(path)
        assert (status, headers["Location"]) == (307, f"http://127.0.0.1:{owner.port}{path}")
    for path in ("/models/unknown", "/models/%FF", "/models/", "/table"):
        assert [worker.get(path)[0] for worker in app.workers] == [404, 404]


def test_series_are_capped_and_leave_with_their_key_or_partition(app):
    def shown(worker):
        return {key for key in keys if worker.metric("streamci_estimate", key=key)}

    first, rng = app.worker("--max-series", 40), np.random.default_rng(0)
    keys = [f"key-{number}" for number in range(4)]
    for partition, key in enumerate(keys):
        app.send([(key, batch(rng, 500))], partition)
    app.send([("key-0", b"{")], 0)
    until(lambda: first.metric("streamci_keys", status="ok") == [4], describe=app.logs)
    app.settle()
    assert first.get("/metrics")[1].count(b'key="') == 3 * 3 * 4
    assert first.metric("streamci_intervals_left_out") == [3]
    widths = [u["coefficients"][1]["upper"] - u["coefficients"][1]["lower"] for u in app.updates()]
    (pooled,) = first.metric("streamci_pooled_interval_width", coefficient="a")
    assert pooled == pytest.approx(np.prod(widths) ** (1 / 4))
    assert first.metric("streamci_rows_total") == [2000]
    assert first.metric("streamci_dead_letters_total", cause="bad_json") == [1]
    assert first.metric("streamci_consumer_lag_messages") == [0] * 4

    second = app.worker()
    workers = first, second
    until(lambda: all(w.metric("streamci_keys", status="ok") == [2] for w in workers))
    for worker in workers:
        assert shown(worker) == {key for key in keys if worker.get(f"/models/{key}")[0] == 200}
    assert first.metric("streamci_intervals_left_out") == [0]

    app.send([("key-0", {"command": "delete"})], 0)
    until(lambda: shown(first) | shown(second) == set(keys[1:]), describe=app.logs)
    assert sum(sum(w.metric("streamci_pooled_intervals")) for w in workers) == 3 * 3
    until(lambda: [w.get("/models/key-0")[0] for w in workers] == [404, 404], 10)
