"""A key's gate: the verdict on its rows, unless something else that is known puts it in doubt."""

import math
from typing import Any, NamedTuple

from core import Model, Result, gates
from core.gates import Finding
from streamci.block.messages import shown
from streamci.keys import experiments
from streamci.keys.features import Features
from streamci.keys.references import rows_by_level
from streamci.keys.state import KeyState

NO_ROWS = Finding("no_data", "The key has had no rows.")
NOT_READ = Finding("no_data", "The key's input is not being read.")


class Outlook(NamedTuple):
    """What a worker knows beside a key's state. It changes the report, and never the state."""

    now: float = -math.inf  # All input until then has been read, so a window has run on to it.
    is_stalled: bool = False
    is_behind: bool = False


def gate_of(
    state: KeyState, update: dict[str, Any], found: tuple[Features, Result] | None, outlook: Outlook
) -> Finding:
    if outlook.is_stalled:
        return NOT_READ
    if update["status"] in ("split", "damaged"):
        return Finding("no_data", f"The key is {update['status']}.")
    if found and state.users:
        finding = experiments.gate_of(state, update, *found)
        harmless = {"dominant_cluster"} if state.config.mapping.cap else set()
    elif found and isinstance(model := state.estimator, Model):
        finding = _of_rows(state, model, *found, outlook.now)
        # A window's gate compares rows of the same time, so shares may change under it.
        harmless = {"shares_changed"} if model.settings.window else set()
    else:
        return NO_ROWS
    if finding.verdict != "pass":
        return finding
    doubts = [each["text"] for each in update["warnings"] if each["code"] not in harmless]
    if outlook.is_behind:
        doubts.append("The workers have not read its latest input.")
    return Finding("undecided", f"{finding.reason} But: {doubts[0]}") if doubts else finding


def _of_rows(
    state: KeyState, model: Model, features: Features, result: Result, now: float
) -> Finding:
    name, question, slices = state.config.lift or "", state.config.question, result._reading.slices
    assert question
    if not isinstance(features.columns.get(name), dict):
        return Finding(
            "no_data", f"The key has no category {shown(name)}; its levels must be text."
        )
    levels = features.reference_levels[name], *features.levels_of(name)
    names = [f"{name}[{level}]" for level in levels]
    try:
        gates.check(model.settings)
        if not slices:
            counts = rows_by_level(state)[name]
            rows = [counts.get(level, 0) for level in levels]
            return gates.of_all_rows(result, question, features.maps(name), rows, names)
        columns = [features.columns_of_levels(name)[level] for level in levels[1:]]
        return gates.of_window(model.settings, slices, question, columns, names, now)
    except (ValueError, KeyError) as error:
        return Finding("undecided", f"The key started with other settings ({error}). Reset it.")
