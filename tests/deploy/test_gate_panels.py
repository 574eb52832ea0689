"""The dashboard's top row, as Prometheus works it out from made-up scrapes and the real rules."""

from pathlib import Path

import pytest
import yaml

from core.gates import VERDICTS
from tests.deploy.dashboard import DASHBOARD, PANELS, fill
from tests.deploy.promtool import promtool

RULES = Path(__file__).parents[2] / "deploy/prometheus/rules.yml"
COUNTS = ("Gates that fail", "Gates that pass", "Gates undecided", "Gates with no data")
TABLE, TIMELINE, WARNINGS = "Gates that do not pass", "Verdicts", "Keys with warnings"
NONE, UNKNOWN = "None. All is well.", "Keys of workers that are down or not ready"
SCRAPES = 13  # They are 15 s apart, and the queries run at the last.


def worker(name, gates=(), warnings=(), job="streamci", ready=1, dies=False):
    """A warning has a list of its latest counts, of which the first also held before them."""
    values = {"streamci_build_info{": [1], "streamci_ready{": [ready]}
    for key, own in dict(gates).items():
        values |= {f'streamci_gate{{key="{key}",verdict="{e}",': [int(e == own)] for e in VERDICTS}
    for (model, code), counts in dict(warnings).items():
        values[f'streamci_warnings{{model="{model}",code="{code}",'] = counts
    if dies:
        values = {start: [*latest, "stale", "_", "_"] for start, latest in values.items()}
    values["up{"] = [1, 0, 0, 0] if dies else [1]
    return [
        {
            "series": f'{start}job="{job}",instance="{name}"}}',
            "values": " ".join(map(str, latest[:1] * (SCRAPES - len(latest)) + latest)),
        }
        for start, latest in values.items()
    ]


@pytest.fixture
def check(tmp_path):
    def check(series, expected):
        other = worker("z", {"theirs": "fail"}, {("m", "several_arms"): [9]}, job="streamci-other")
        checks = [
            {
                "expr": fill(target["expr"]),
                "eval_time": f"{15 * (SCRAPES - 1)}s",
                "exp_samples": [{"labels": labels, "value": x} for labels, x in samples.items()],
            }
            for target, samples in expected
        ]
        case = {"interval": "15s", "input_series": series + other, "promql_expr_test": checks}
        cases = {"rule_files": [str(RULES)], "evaluation_interval": "15s", "tests": [case]}
        (tmp_path / "cases.yml").write_text(yaml.safe_dump(cases))
        promtool("test", "rules", tmp_path / "cases.yml")

    return check


def test_the_gates_come_first_and_the_table_names_verdicts_as_the_timeline_does():
    titles = [panel["title"] for panel in DASHBOARD["panels"][1:8]]
    assert titles == [*COUNTS, TABLE, TIMELINE, WARNINGS]
    (override,) = PANELS[TABLE]["fieldConfig"]["overrides"]
    mappings = PANELS[TIMELINE]["fieldConfig"]["defaults"]["mappings"]
    assert {"id": "mappings", "value": mappings} in override["properties"]


@pytest.mark.parametrize(
    ("series", "counts", "shown"),
    [
        pytest.param(
            worker("a", {"k": "fail", "l": "pass", "m": "pass", "n": "undecided"})
            + worker("b", {"o": "pass", "p": "no_data", "q": "undecided"}),
            (1, 3, 2, 1),
            dict.fromkeys("lmo", "Pass")
            | {"k": "Fail", "n": "Undecided", "p": "No data", "q": "Undecided"},
            id="each verdict",
        ),
        pytest.param(
            worker("a", {"k": "fail", "l": "pass", "m": "no_data", "n": "pass", "o": "pass"})
            + worker(
                "b", {"k": "fail", "l": "pass", "m": "fail", "n": "no_data", "o": "undecided"}
            ),
            (2, 1, 1, 1),
            {"k": "Fail", "l": "Pass", "m": "Fail", "n": "No data", "o": "Undecided"},
            id="keys on two workers",
        ),
        pytest.param(
            worker("a", {"lost": "pass", "moved": "pass"}, dies=True)
            + worker("b", {"moved": "pass"}),
            (0, 1, 0, 1),
            {"lost": "No data", "moved": "Pass"},
            id="a worker dies",
        ),
        pytest.param(
            worker("a", {"lost": "fail"}, dies=True),
            (None, None, None, 1),
            {"lost": "No data"},
            id="the only worker dies",
        ),
        pytest.param(worker("a"), (0, 0, 0, 0), {}, id="no gates"),
        pytest.param([], (None,) * 4, {}, id="no workers"),
    ],
)
def test_each_gate_counts_once_under_its_worst_verdict(check, series, counts, shown):
    (mapping,) = PANELS[TIMELINE]["fieldConfig"]["defaults"]["mappings"]
    ranks = {each["text"]: int(rank) for rank, each in mapping["options"].items()}
    timeline = {f'{{key="{key}"}}': ranks[text] for key, text in shown.items()}
    listed = {labels: rank for labels, rank in timeline.items() if rank != ranks["Pass"]}
    expected = {TIMELINE: timeline, TABLE: listed}
    for title, count in zip(COUNTS, counts, strict=True):
        expected[title] = {} if count is None else {"{}": count}
    check(series, [(PANELS[title]["targets"][0], each) for title, each in expected.items()])


def warned(name, *counts, **options):
    warnings = {("m", "rows_refused"): list(counts), ("m", "several_arms"): [0]}
    return worker(name, warnings=warnings, **options)


@pytest.mark.parametrize(
    ("series", "keys", "text"),
    [
        pytest.param(warned("a", 0), 0, NONE, id="healthy"),
        pytest.param(warned("a", 2) + warned("b", 3), 5, None, id="two workers"),
        pytest.param(warned("a", 2, 2) + warned("b", 0, 2), 2, None, id="keys on two workers"),
        pytest.param(warned("a", 0, 4), 4, None, id="a new warning"),
        pytest.param(warned("a", 1, 4, 4, 4, 4, 4), 4, None, id="a lasting rise"),
        pytest.param(warned("a", 4, 0), 0, NONE, id="just mended"),
        pytest.param(warned("a", 4, dies=True) + warned("b", 0), 0, UNKNOWN, id="a worker dies"),
        pytest.param(warned("a", 0, ready=0) + warned("b", 3), 3, UNKNOWN, id="not ready"),
        pytest.param([], 0, UNKNOWN, id="no workers"),
    ],
)
def test_the_panel_of_warnings_is_never_blank_and_says_none_only_if_it_knows(
    check, series, keys, text
):
    expected = {
        "{{model}}: {{code}}": {'{model="m",code="rows_refused"}': keys} if keys else {},
        NONE: {"{}": 0} if text == NONE else {},
        UNKNOWN: {"{}": 1} if text == UNKNOWN else {},
    }
    targets = {each["legendFormat"]: each for each in PANELS[WARNINGS]["targets"]}
    check(series, [(targets[legend], samples) for legend, samples in expected.items()])
