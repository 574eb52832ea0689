"""What has happened so far, according to the worker's updates."""

from dataclasses import dataclass, field

from streamci.cli.demo import canary, experiment
from streamci.keys.updates import Update

_KEYS = {*experiment.KEYS.values(), canary.KEY}


@dataclass
class Story:
    """Its times are in seconds since the traffic began."""

    latest: dict[str, Update] = field(default_factory=dict)
    now: float = 0
    broke_at: float | None = None
    failed_at: float | None = None

    def note(self, updates: list[Update], now: float) -> None:
        self.latest |= {each["key"]: each for each in updates if each["key"] in _KEYS}
        self.now = now
        if self.is_broken and self.failed_at is None and self.verdict(canary.KEY) == "fail":
            self.failed_at = now

    def verdict(self, key: str) -> str:
        return str(self.latest[key]["gate"]["verdict"]) if key in self.latest else "no_data"

    @property
    def decision(self) -> str:
        """The experiment passes if all its gates do, and fails if any does."""
        verdicts = set(map(self.verdict, experiment.KEYS.values()))
        return "fail" if "fail" in verdicts else "pass" if verdicts == {"pass"} else "undecided"

    @property
    def has_begun(self) -> bool:
        return self.latest.keys() == _KEYS

    @property
    def is_broken(self) -> bool:
        return self.broke_at is not None

    @property
    def has_ended(self) -> bool:
        return self.decision != "undecided" and self.failed_at is not None
