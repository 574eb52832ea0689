"""The dashboard, and its queries as Grafana would send them."""

import json
import re
from pathlib import Path

DASHBOARD = json.loads(
    (Path(__file__).parents[2] / "deploy/grafana/dashboards/streamci.json").read_text()
)
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"]}
# Series that an application with no source topic or command may lack, in promtool's notation.
SOURCE_SERIES = {
    "streamci_events_total": {
        'model="m",outcome="used"': "0+45x10",
        'model="m",outcome="delete"': "0+30x10",
    },
    "streamci_source_lag_messages": {'topic="t",partition="0"': "7+0x10"},
    "streamci_mapping_doubts": {'model="m",doubt="absent",field="f"': "1+0x10"},
    "streamci_joined_total": {
        'model="shop",outcome="counted"': "0+60x10",
        'model="shop",outcome="late"': "0+15x10",
    },
    "streamci_commands_total": {'command="expire"': "0+15x10"},
}


def fill(expression, **names):
    """As Grafana does: a variable in the raw format goes in as it is."""
    plain = expression.replace("$job", "streamci").replace("$__rate_interval", "1m")
    return re.sub(r"\$\{(\w+):raw\}", lambda found: names[found[1]], plain)
