"""What can be checked of deploy/ with no container engine and no broker."""

import inspect
import json
import re
import runpy
import tomllib
from pathlib import Path

import pytest
import yaml

from streamci.cli import app
from streamci.cli.view import view as view_command
from streamci.config import Config, load_config
from streamci.monitoring.metrics import Metrics
from tests.deploy.dashboard import DASHBOARD, PANELS, SOURCE_SERIES, fill
from tests.deploy.promtool import promtool

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
IMAGE_VARIABLES = dict(re.findall(r"(STREAMCI_\w+)=(\S+)", DOCKERFILE))


def load(path):
    return yaml.safe_load((DEPLOY / path).read_text())


SERVICES = load("compose.yaml")["services"]
ALERTS = [rule for rule in load("prometheus/rules.yml")["groups"][0]["rules"] if "alert" in rule]


@pytest.fixture
def parse(monkeypatch):
    """The arguments that the real command line makes of a container's command and variables."""

    def parse(command, variables):
        for name, value in (IMAGE_VARIABLES | variables).items():
            monkeypatch.setenv(name, value)
        command = command or json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
        return app.parse_args(command, exit_on_error=False)[1].arguments

    return parse


def test_prometheus_accepts_the_config():
    promtool("check", "config", DEPLOY / "prometheus/prometheus.yml")


def test_each_alert_fires_when_it_should_and_only_then():
    cases = Path(__file__).with_name("rules_test.yml")
    promtool("test", "rules", cases)
    for rule in ALERTS:
        assert f'alertname="{rule["alert"]}"' in cases.read_text()
        assert rule["annotations"]["action"]


def test_the_docs_name_each_metric_and_alert():
    text = Metrics(Config(), 0, "input").snapshot([], False).text().decode()
    names = re.findall(r"# TYPE streamci_(\w+)", text) + [rule["alert"] for rule in ALERTS]
    page = (ROOT / "docs/operations.md").read_text()
    assert [name for name in names if f"`{name}`" not in page] == []


def test_rules_and_dashboard_use_only_metrics_that_exist():
    text = Metrics(Config(), 0, "input").snapshot([], False).text().decode()
    text += " ".join(SOURCE_SERIES)
    for file in ("prometheus/rules.yml", "grafana/dashboards/streamci.json"):
        used = re.findall(r"(?<!:)\bstreamci_\w+", (DEPLOY / file).read_text())
        assert used and [name for name in used if not re.search(rf"\b{name}\b", text)] == []


def test_compose_publishes_ports_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


@pytest.mark.parametrize("name", ["worker-1", "worker-2"])
def test_a_compose_worker_is_fed_scraped_and_reachable(parse, name):
    worker = parse(SERVICES[name].get("command"), SERVICES[name]["environment"])
    connection, options = worker["connection"], worker["options"]
    demo = parse(SERVICES["demo"]["command"], {})["flags"]
    assert (demo.broker, demo.app_id) == (connection.broker, connection.app_id)
    listeners = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert f"//{connection.broker}," in listeners
    (job,) = load("prometheus/prometheus.yml")["scrape_configs"]
    assert options.host == "0.0.0.0"
    assert f"{name}:{options.port}" in job["static_configs"][0]["targets"]
    assert SERVICES[name]["ports"] == [f"{options.url.removeprefix('http://')}:{options.port}"]


def test_the_compose_page_reads_the_workers_topic_and_is_reachable(parse):
    worker = parse(None, SERVICES["worker-1"]["environment"])
    view = parse(SERVICES["view"]["command"], {"STREAMCI_BROKER": ""})
    assert view["connection"] == worker["connection"] and view["host"] == "0.0.0.0"
    port = inspect.signature(view_command).parameters["port"].default
    assert SERVICES["view"]["ports"] == [f"127.0.0.1:{port}:{port}"]


def test_the_dashboard_is_what_its_code_writes():
    code = runpy.run_path(str(DEPLOY / "grafana/dashboard.py"))
    assert code["FILE"].read_text() == code["as_json"](), "run deploy/grafana/dashboard.py"
    numbers = [panel["id"] for panel in DASHBOARD["panels"]]
    assert DASHBOARD["uid"] == "streamci" and len(set(numbers)) == len(numbers)


def test_the_panels_of_source_topics_tell_skipped_events_from_the_rest(tmp_path):
    expected = {
        ("Lag, in messages", 1): {'{topic="t",partition="0"}': 7},
        ("Events a second", 0): {'{model="m",outcome="used"}': 3},
        ("Skipped change events a second", 0): {'{model="m",outcome="delete"}': 2},
        ("Doubts about the mapping", 0): {'{model="m",doubt="absent",field="f"}': 1},
        ("Resets, deletes and expiries a second", 0): {'{command="expire"}': 1},
        ("Rows joined by user a second", 0): {
            '{model="shop",outcome="counted"}': 4,
            '{model="shop",outcome="late"}': 1,
        },
    }
    series = [
        {"series": f'{name}{{job="{job}",{labels}}}', "values": values}
        for name, samples in SOURCE_SERIES.items()
        for labels, values in samples.items()
        for job in ("streamci", "streamci-other")
    ]
    checks = [
        {
            "expr": fill(PANELS[title]["targets"][number]["expr"]),
            "eval_time": "2m",
            "exp_samples": [{"labels": labels, "value": x} for labels, x in samples.items()],
        }
        for (title, number), samples in expected.items()
    ]
    case = {"interval": "15s", "input_series": series, "promql_expr_test": checks}
    (tmp_path / "cases.yml").write_text(yaml.safe_dump({"tests": [case]}))
    promtool("test", "rules", tmp_path / "cases.yml")


@pytest.mark.parametrize(
    ("metrics", "shown"),
    [
        (["build_info"], "None. All is well."),
        (["build_info", "mapping_doubts"], "{{model}}: {{doubt}} {{field}}"),
        ([], "No workers"),
    ],
)
def test_the_panel_of_doubts_is_never_blank(tmp_path, metrics, shown):
    (panel,) = (each for each in DASHBOARD["panels"] if each["title"].startswith("Doubts"))
    assert shown in [target["legendFormat"] for target in panel["targets"]]
    series = [{"series": f'streamci_{e}{{job="streamci"}}', "values": "1+0x10"} for e in metrics]
    checks = [
        {
            "expr": f"count({fill(target['expr'])})",
            "eval_time": "2m",
            "exp_samples": [{"labels": "{}", "value": 1}] * (target["legendFormat"] == shown),
        }
        for target in panel["targets"]
    ]
    case = {"interval": "15s", "input_series": series, "promql_expr_test": checks}
    (tmp_path / "cases.yml").write_text(yaml.safe_dump({"tests": [case]}))
    promtool("test", "rules", tmp_path / "cases.yml")


def test_grafana_finds_its_dashboard_and_prometheus():
    source, target, _ = SERVICES["grafana"]["volumes"][0].split(":")
    (provider,) = load("grafana/dashboards/provider.yaml")["providers"]
    home = Path(SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert home.parent == Path(provider["options"]["path"])
    assert (DEPLOY / source / home.relative_to(target)).is_file()
    (prometheus,) = load("grafana/datasources/prometheus.yaml")["datasources"]
    assert prometheus["isDefault"] and prometheus["url"] == "http://prometheus:9090"


def test_the_stateful_set_starts_a_worker_that_others_can_reach(parse, tmp_path):
    service, config, stateful = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    pod = stateful["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    mounts = {each["name"]: each["mountPath"] for each in container["volumeMounts"]}
    ((file, text),) = config["data"].items()
    (tmp_path / file).write_text(text)
    fields, variables = {"metadata.name": "streamci-1", "metadata.namespace": "shop"}, {}
    for each in container["env"]:
        value = each.get("value") or fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
        value = re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], value)
        variables[each["name"]] = value.replace(mounts["config"], str(tmp_path))

    worker = parse(container.get("args"), variables)
    options = worker["options"]
    assert load_config(worker["config"]).models
    assert stateful["spec"]["serviceName"] == service["metadata"]["name"]
    assert options.url == f"http://streamci-1.{service['metadata']['name']}.shop.svc:{options.port}"
    assert (options.host, options.port) == ("0.0.0.0", container["ports"][0]["containerPort"])
    assert options.data_dir == Path(mounts["data"])
    assert pod["enableServiceLinks"] is False
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert container["image"] == f"streamci:{version}"
    user = int(re.search(r"^USER (\d+)$", DOCKERFILE, re.MULTILINE)[1])
    assert user == pod["securityContext"]["fsGroup"] != 0
