"""The verdicts of one partition's gated keys, which must change even if no row comes."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from core.gates import Verdict
from core.recent import SLICES
from streamci.config import ModelConfig
from streamci.keys.gates import Outlook
from streamci.keys.state import KeyState
from streamci.monitoring.progress import Progress

PATIENCE = 30  # Input may stall, or be behind, for so many seconds. A broker is replaced sooner.

Inputs = Callable[[ModelConfig], list[Progress]]  # It gives all that a model's rows go through.


@dataclass(slots=True)
class _Gate:
    model: ModelConfig
    offset: int
    arrived: float  # Its latest row was applied then, by the worker's clock.
    latest: float  # This is the time of its latest row, if it has a window.
    window: float
    outlook: Outlook = field(default_factory=Outlook)
    verdict: Verdict = "no_data"


class Gatekeeper:
    """It outlasts the attempts to serve the partition, so that gates have verdicts in an outage."""

    def __init__(self, inputs: Inputs):
        self._inputs, self._gates = inputs, dict[bytes, _Gate]()
        self._models: dict[ModelConfig, tuple[float, Outlook]] = {}

    def outlook(self, key: bytes, state: KeyState) -> Outlook | None:
        return self._outlook(self._gate(key, state)) if state.config.gate else None

    def note(self, key: bytes, state: KeyState, outlook: Outlook, verdict: Verdict) -> None:
        """Remember the outlook and the verdict of the key's latest update."""
        self._gates[key] = gate = self._gate(key, state)
        gate.outlook, gate.verdict = outlook, verdict
        if not state.exists:
            del self._gates[key]

    def keep_only(self, keys: Iterable[bytes]) -> None:
        self._gates = {key: self._gates[key] for key in self._gates.keys() & keys}

    def outdated(self) -> list[bytes]:
        """The keys whose input has stalled or recovered, or whose window has run on by a step."""

        def is_outdated(gate: _Gate) -> bool:
            then, now = gate.outlook, self._outlook(gate)
            step, reported = gate.window / SLICES, max(then.now, gate.latest)
            has_run_on = now.now > reported and now.now // step > reported // step
            return then[1:] != now[1:] or (has_run_on and gate.verdict != "no_data")

        return [key for key, gate in self._gates.items() if is_outdated(gate)]

    def verdicts(self) -> dict[bytes, Verdict]:
        """Each key's last verdict, or no_data in a stall, when no update may get out to say so."""
        gates = self._gates.items()
        return {key: "no_data" if self._outlook(e).is_stalled else e.verdict for key, e in gates}

    def _gate(self, key: bytes, state: KeyState) -> _Gate:
        if (known := self._gates.get(key)) and known.offset == state.offset:
            return known
        window = state.estimator and state.estimator.settings.window_seconds
        latest = state.times[-1] if window and state.times else math.inf
        return _Gate(state.config, state.offset, time.time(), latest, window or 1)

    def _outlook(self, gate: _Gate) -> Outlook:
        read_at, is_stalled, is_behind = self._of_model(gate.model)
        now = time.time()
        if now - gate.arrived < PATIENCE and abs(now - gate.latest) < PATIENCE:
            is_stalled = is_behind = False  # Its own rows show that it is read.
        # Rows that are dated ahead of this worker's clock run out as long after they came.
        ahead = max(0.0, gate.latest - gate.arrived) if gate.latest < math.inf else 0
        return Outlook(read_at + ahead, is_stalled, is_behind or now > gate.latest + gate.window)

    def _of_model(self, model: ModelConfig) -> Outlook:
        """The outlook for all of a model's keys, worked out at most a few times a second."""
        until, outlook = self._models.get(model, (0, Outlook()))
        if (now := time.time()) < until:
            return outlook
        inputs = self._inputs(model)
        read_at = min((each.read_at for each in inputs), default=-math.inf)
        waits = [max(each.stalled_seconds, each.held_seconds) for each in inputs]
        is_stalled = max(waits, default=math.inf) > PATIENCE
        is_behind = any(each.behind_seconds > PATIENCE for each in inputs)
        self._models[model] = now + 0.2, (outlook := Outlook(read_at, is_stalled, is_behind))
        return outlook
