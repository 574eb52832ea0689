"""Writes dashboards/streamci.json: python deploy/grafana/dashboard.py"""

from collections.abc import Callable, Sequence
from pathlib import Path
from string import ascii_uppercase
from typing import Any, TypeVar

from grafana_foundation_sdk.builders import (
    common,
    dashboard,
    prometheus,
    stat,
    statetimeline,
    table,
    timeseries,
)
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

FILE = Path(__file__).parent / "dashboards/streamci.json"
Panel = TypeVar("Panel", stat.Panel, statetimeline.Panel, table.Panel, timeseries.Panel)
Property = model.DynamicConfigValue

JOB = 'job="$job"'
# Backticks quote any name but one with a backtick or a line break, so those are not offered.
KEY = JOB + ",key=`${key:raw}`"
COEFFICIENT = KEY + ",coefficient=`${coefficient:raw}`"
QUOTABLE = r'=~"[^`\r\n]+"'
PARTITION = "{{topic}} {{partition}}"
NO_TOPIC, NO_INTERVALS = "No model reads a topic of events", "No intervals yet"
# Each verdict has a rank, a text and a colour. The worse the verdict, the higher its rank.
VERDICTS = {
    "fail": (3, "Fail", "red"),
    "no_data": (2, "No data", "orange"),
    "undecided": (1, "Undecided", "blue"),
    "pass": (0, "Pass", "green"),
}


def of(metric: str, labels: str = JOB) -> str:
    return f"streamci_{metric}{{{labels}}}"


def rate(counter: str, labels: str = JOB) -> str:
    return f"rate({of(counter, labels)}[$__rate_interval])"


def rule(name: str) -> str:
    return f"model:streamci_{name}{{{JOB}}}"


def variable(name: str, series: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .query(f"label_values({series}, {name})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )


def colour(name: str) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color(name)


def filled(panel: Panel, number: int, title: str, width: int, queries: dict[str, str]) -> Panel:
    """Queries are by legend. Links to a panel hold its number, so that must never change."""
    for letter, (legend, expression) in zip(ascii_uppercase, queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(letter).expr(expression).legend_format(legend)
        if isinstance(panel, table.Panel):
            query.format(PromQueryFormat.TABLE)
        is_instant = isinstance(panel, stat.Panel | table.Panel)
        panel.with_target(query.instant() if is_instant else query.range())
    return panel.id(number).title(title).span(width).height(7)


def graph(number: int, title: str, width: int, queries: dict[str, str]) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True)
    return filled(timeseries.Panel(), number, title, width, queries).legend(legend)


def figure(number: int, title: str, width: int, queries: dict[str, str]) -> stat.Panel:
    latest = common.ReduceDataOptions().calcs(["lastNotNull"])
    panel = filled(stat.Panel(), number, title, width, queries)
    return panel.reduce_options(latest).color_scheme(colour("text"))


def verdict(number: int, title: str, width: int, queries: dict[str, str]) -> stat.Panel:
    answers = {
        "1": model.ValueMappingResult(text="Yes", color="green"),
        "0": model.ValueMappingResult(text="No", color="red"),
    }
    return figure(number, title, width, queries).mappings([model.ValueMap(answers)])


def widths(number: int, title: str, width: int, queries: dict[str, str]) -> timeseries.Panel:
    scale = common.ScaleDistributionConfig().type(styles.ScaleDistribution.LOG).log(10)
    return graph(number, title, width, queries).scale_distribution(scale).no_value(NO_INTERVALS)


def ranks() -> str:
    """One series for each gate, whose value is the rank of its verdict.

    Two workers can report a key that is moving, and then the worse verdict counts. A gate that has
    gone with its worker has no data, for otherwise a failure would vanish and leave no trace.
    """
    series = [(of("gate", f'{JOB},verdict="{name}"'), name) for name in VERDICTS]
    series.append((f'ALERTS{{{JOB},alertname="StreamciGateGone"}}', "no_data"))
    ranked = (f"{each} * {VERDICTS[name][0]}" for each, name in series)
    return f"max by (key) ({' or '.join(ranked)})"


def gate_count(number: int, title: str, name: str) -> stat.Panel:
    rank, _, shade = VERDICTS[name]
    count = f"count({ranks()} == {rank}) or 0 * count({of('build_info')})"
    steps = [model.Threshold(color="text"), model.Threshold(value=1, color=shade)]
    return (
        figure(number, title, 3, {"": count})
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.THRESHOLDS))
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .no_value("No workers")
    )


def warnings(number: int, width: int) -> stat.Panel:
    now = f"sum by (model, code) ({of('warnings')}) > 0"
    all_ready = f"min(up{{{JOB}}}) == 1 and min({of('ready')}) == 1"
    queries = {
        # The metric names no keys, so a key that moves can only be told by the brief rise.
        "{{model}}: {{code}}": f"(min_over_time(({now})[1m:5s]) and {now}) or {now}",
        "None. All is well.": f"0 * absent({now}) and {all_ready}",
        "Keys of workers that are down or not ready": f"absent({all_ready})",
    }
    unknown = [model.ValueMap({"1": model.ValueMappingResult(text="Unknown")})]
    return (
        figure(number, "Keys with warnings", width, queries)
        .text_mode(styles.BigValueTextMode.VALUE_AND_NAME)
        .color_scheme(colour("orange"))
        .override_by_query("B", [Property("color", {"mode": "fixed", "fixedColor": "green"})])
        .override_by_query("C", [Property("mappings", unknown)])
        .description(
            "A warning shows at once. Its count is the lowest of the last minute, because a key "
            "that moves can briefly be reported by two workers. /models/KEY gives the details."
        )
    )


def gates() -> list[stat.Panel | statetimeline.Panel | table.Panel]:
    names = {
        str(rank): model.ValueMappingResult(text=text, color=shade)
        for rank, text, shade in VERDICTS.values()
    }
    worst_first = {"sort": [{"field": "Value", "desc": True}]}
    columns = {"excludeByName": {"Time": True}, "renameByName": {"Value": "verdict"}}
    # A mapping on the whole table would also rename a key that is called "1".
    cells = [
        Property("mappings", [model.ValueMap(names)]),
        Property("custom.cellOptions", {"type": "color-text"}),
    ]
    return [
        gate_count(21, "Gates that fail", "fail"),
        gate_count(22, "Gates that pass", "pass"),
        gate_count(23, "Gates undecided", "undecided"),
        gate_count(24, "Gates with no data", "no_data").description(
            "This includes a gate of the last hour whose worker is down or not ready."
        ),
        filled(table.Panel(), 25, "Gates that do not pass", 12, {"": f"sort_desc({ranks()} > 0)"})
        .with_transformation(model.DataTransformerConfig("sortBy", options=worst_first))
        .with_transformation(model.DataTransformerConfig("organize", options=columns))
        .show_header(True)
        .override_by_name("verdict", cells)
        .no_value("No gate to list")
        .description("Those that fail come first. /gates/KEY gives the reason for a verdict."),
        filled(statetimeline.Panel(), 26, "Verdicts", 16, {"{{key}}": ranks()})
        .mappings([model.ValueMap(names)])
        .color_scheme(colour("text"))
        .per_page(10)
        .no_value("No gates"),
        warnings(27, 8),
    ]


def health() -> list[stat.Panel | timeseries.Panel]:
    hourly, floor = rule("coverage:ratio1h"), rule("coverage_floor:ratio1h")
    coverage = {
        "{{model}}: last hour": hourly,
        "{{model}}: {{basis}}, latest": (
            f"sum by (model, basis) ({of('coverage')} * streamci_coverage_intervals)"
            f" / sum by (model, basis) ({of('coverage_intervals')})"
        ),
        "{{model}}: nominal": f"{rule('level:min')} and {hourly}",
        "{{model}}: alert below": f"{floor} > 0",
    }
    alerts = f'ALERTS{{{JOB},alertname=~"StreamciLagGrowing|StreamciInputHeldBack"}}'
    keeping_up = (
        f"min(up{{{JOB}}}) * (min({of('ready')}) or vector(0))"
        f" * (max({of('checkpoint_age_seconds')} > bool 60) == bool 0 or vector(0))"
        f" * (max(absent({alerts})) or vector(0))"
    )
    lags = {
        "{{partition}}": f"sum by (partition) ({of('consumer_lag_messages')})",
        PARTITION: f"max by (topic, partition) ({of('source_lag_messages')})",
    }
    return [
        verdict(
            1, "Can I trust the intervals?", 5, {"{{model}}": f"{hourly} >= bool ({floor} > 0)"}
        )
        .text_mode(styles.BigValueTextMode.VALUE_AND_NAME)
        .no_value("Too few checks")
        .description(
            "Whether the last hour's intervals agreed with later rows as often as chance allows. "
            "A bias that never changes does not show."
        ),
        graph(2, "Coverage", 8, coverage).unit("percentunit").max(1).no_value("No checks yet"),
        verdict(3, "Is it keeping up?", 4, {"": keeping_up})
        .no_value("No workers")
        .description(
            "Every worker is up and ready, each partition had a checkpoint within a minute, no "
            "transaction holds input back, and the lag is not growing."
        ),
        graph(4, "Lag, in messages", 7, lags).min(0),
    ]


def intervals() -> list[stat.Panel | timeseries.Panel]:
    ends = {"estimate": "estimate", "lower": "interval_lower", "upper": "interval_upper"}
    band = {legend: f"max({of(metric, COEFFICIENT)})" for legend, metric in ends.items()}
    no_line = Property("custom.lineWidth", 0)
    shade = [Property("custom.fillBelowTo", "lower"), Property("custom.fillOpacity", 20), no_line]
    lift = {
        "{{coefficient}}" + suffix: f"max by (coefficient) ({of(metric, KEY)})"
        for suffix, metric in {"": "lift", ", lower": "lift_lower", ", upper": "lift_upper"}.items()
    }
    dashes = [Property("custom.lineStyle", {"fill": "dash", "dash": [6, 6]})]
    own = f"max by (coefficient) ({of('interval_width', KEY)})"
    pooled = (
        "exp(sum by (model, coefficient)"
        f" (ln({of('pooled_interval_width')}) * streamci_pooled_intervals)"
        f" / sum by (model, coefficient) ({of('pooled_intervals')}))"
    )
    return [
        graph(5, "$coefficient", 24, band)
        .repeat("coefficient")
        .repeat_direction("h")
        .max_per_row(4)
        .no_value(NO_INTERVALS)
        .color_scheme(colour("blue"))
        .override_by_name("upper", shade)
        .override_by_name("lower", [no_line]),
        graph(13, "Lift for the chosen key", 7, lift)
        .unit("percentunit")
        .override_by_query("B", dashes)
        .override_by_query("C", dashes)
        .no_value("No lift, or it is withheld")
        .description("Each level against the reference level, with its bounds dashed."),
        widths(6, "Widths for the chosen key", 7, {"{{coefficient}}": own}),
        widths(
            7, "Widths over all keys (geometric mean)", 7, {"{{model}}: {{coefficient}}": pooled}
        ),
        figure(8, "Intervals left out", 3, {"": f"sum({of('intervals_left_out')})"}).description(
            "Beyond --max-series. They are still in the pooled widths and in /models/KEY."
        ),
    ]


def events() -> list[stat.Panel | timeseries.Panel]:
    def outcomes(pattern: str) -> dict[str, str]:
        chosen = rate("events_total", f'{JOB},outcome=~"{pattern}"')
        return {"{{model}}: {{outcome}}": f"sum by (model, outcome) ({chosen})"}

    # A panel that shows names is blank with no series, whatever its text for no value is.
    none, running = f"absent({of('mapping_doubts')})", of("build_info")
    doubts = {
        "{{model}}: {{doubt}} {{field}}": f"max by (model, doubt, field) ({of('mapping_doubts')})",
        "None. All is well.": f"{none} and on () {running}",
        "No workers": f"{none} unless on () {running}",
    }
    joined = f"sum by (model, outcome) ({rate('joined_total')})"
    commands = f"sum by (command) ({rate('commands_total')})"
    return [
        graph(14, "Events a second", 5, outcomes("used|filtered|refused"))
        .min(0)
        .no_value(NO_TOPIC),
        graph(15, "Skipped change events a second", 5, outcomes("update|delete|tombstone"))
        .min(0)
        .no_value(NO_TOPIC)
        .description("A model cannot take a row back, so it does not follow these changes."),
        figure(16, "Doubts about the mapping", 4, doubts)
        .text_mode(styles.BigValueTextMode.NAME)
        .override_by_query("B", [Property("color", {"mode": "fixed", "fixedColor": "green"})])
        .description("A field that is absent from every event, or a where that matches nothing."),
        graph(17, "Resets, deletes and expiries a second", 5, {"{{command}}": commands}).min(0),
        graph(28, "Rows joined by user a second", 5, {"{{model}}: {{outcome}}": joined})
        .min(0)
        .no_value("No experiments")
        .description("What became of each experiment's assignments and events."),
    ]


def workers() -> list[stat.Panel | timeseries.Panel]:
    def by_partition(metric: str) -> dict[str, str]:
        return {PARTITION: f"max by (topic, partition) ({of(metric)})"}

    statuses = f"sum by (status) ({of('keys')}) > 0"
    letters = f"sum by (cause) ({rate('dead_letters_total')})"
    throughput = {name: f"sum({rate(f'{name}_total')})" for name in ("rows", "updates")}
    durations = f"sum by (le) ({rate('checkpoint_duration_seconds_bucket')})"
    checkpoints = {
        "duration, 99th percentile": f"histogram_quantile(0.99, {durations})",
        "oldest": f"max({of('checkpoint_age_seconds')})",
    }
    return [
        graph(9, "Keys by status", 6, {"{{status}}": statuses}).no_value("No keys yet"),
        graph(10, "Dead letters a second", 6, {"{{cause}}": letters}),
        graph(11, "Throughput a second", 6, throughput),
        graph(12, "Checkpoints", 6, checkpoints).unit("s"),
        graph(18, "Stalled for", 8, by_partition("partition_stalled_seconds"))
        .unit("s")
        .min(0)
        .description("Since a partition last checkpointed new input, or was told there is none."),
        graph(19, "Held back by an open transaction, for", 8, by_partition("held_back_seconds"))
        .unit("s")
        .min(0),
        graph(20, "Held back, in messages", 8, by_partition("held_back_messages")).min(0),
    ]


def as_json() -> str:
    board = (
        dashboard.Dashboard("streamci")
        .uid("streamci")
        .refresh("15s")
        .time("now-30m", "now")
        .with_variable(variable("job", "streamci_build_info"))
        .with_variable(variable("key", of("estimate", f"{JOB},key{QUOTABLE}")))
        .with_variable(
            variable("coefficient", of("estimate", f"{KEY},coefficient{QUOTABLE}"))
            .multi(True)
            .include_all(True)
            .current(model.VariableOption(text="All", value="$__all"))
        )
    )
    rows: list[tuple[int, str, Callable[[], Sequence[Any]]]] = [
        (105, "Gates and warnings", gates),
        (101, "Health", health),
        (102, "Intervals", intervals),
        (103, "Events", events),
        (104, "Workers", workers),
    ]
    for number, title, panels in rows:
        board.with_row(dashboard.Row(title).id(number))
        for panel in panels():
            board.with_panel(panel)
    return JSONEncoder(sort_keys=True, indent=1).encode(board.build()) + "\n"


if __name__ == "__main__":
    FILE.write_text(as_json())
