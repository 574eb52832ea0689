"""Every setting of a model, declared once. Keywords, config keys and flags follow from it."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, Literal, get_args

from core import quantiles
from core.durations import seconds_in

Loss = Literal["linear", "logistic", "poisson", "quantile"]
Method = Literal["newton", "asgd"]
Covariance = Literal["batch-means", "overlapping", "plug-in", "random-scaling", "cluster"]
Rule = Literal["width", "volume"]
LOSSES, COVARIANCES = get_args(Loss), get_args(Covariance)

# These change only what is reported, so a running model may take new values for them.
REPORTING = ("level", "always_valid", "tightest_at")
_LONGEST = 1e11  # seconds


@dataclass(frozen=True, kw_only=True)
class Settings:
    loss: Loss = "linear"
    """What to fit."""
    quantile: float | None = None
    """Which quantile the quantile loss fits; the median if not given."""
    method: Method = "newton"
    """newton takes raw data; asgd is the paper's, and needs scaled features."""
    covariance: Covariance = "batch-means"
    """How to estimate the variance. overlapping and random-scaling need asgd, cluster newton."""
    intercept: bool = True
    """Whether to fit a constant term."""
    half_life: float | str | None = None
    """The time, such as 30d, or the number of rows, after which a row's weight has halved."""
    window: str | None = None
    """Count only the rows of the latest stretch of time, such as 15m (newton)."""
    period: float | str | None = None
    """Give each period, such as 1h or a number of rows, a baseline of its own (newton)."""
    level: float = 0.95
    """How often an interval should hold the truth."""
    always_valid: bool = False
    """Widen the intervals so that they hold at all times together, however often you look."""
    tightest_at: int = 10_000
    """The number of rows at which always-valid intervals are tightest."""
    stop: Rule | None = None
    """Report when every interval (width) or the joint region (volume) is first small enough."""
    tolerance: float | tuple[float, ...] | None = None
    """The stopping rule's epsilon. For width it bounds half the width, and may be a list."""
    freeze: bool = False
    """Ignore all rows after the stopping rule is met."""
    diagonal: bool = False
    """Keep variances only, at O(d) time and memory a row (asgd)."""
    step: float = 0.5
    """eta in the step size eta * i^-alpha (asgd)."""
    step_power: float = 0.505
    """alpha in the step size (asgd)."""
    start: tuple[float, ...] | None = None
    """The first iterate, intercept first; zeros if not given (asgd)."""
    batch_scale: float = 1.0
    """C in the batch starts floor(C * m^beta) (asgd)."""
    batch_power: float | None = None
    """beta in the batch starts; 2 / (1 - alpha) if not given (asgd)."""

    def __post_init__(self) -> None:
        self._choice("loss", LOSSES)
        self._choice("method", get_args(Method))
        self._choice("covariance", COVARIANCES)
        self._choice("stop", (*get_args(Rule), None))
        for name in ("intercept", "always_valid", "freeze", "diagonal"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be true or false, not {getattr(self, name)!r}")
        self._number("quantile", "from 0.001 to 0.999", lambda q: 0.001 <= q <= 0.999)
        if not 1 <= (self.half_life_seconds or 0) < _LONGEST:
            wanted = 'at least 10 rows, or a time of at least a second like "30d"'
            self._number("half_life", wanted, lambda rows: 10 <= rows < math.inf)
        if not (self.window is None or 1 <= (self.window_seconds or 0) < _LONGEST):
            wanted = 'a time of at least a second, like "15m"'
            raise ValueError(f"window must be {wanted}, not {self.window!r}")
        if not (self.period_seconds or 0) >= 1:
            wanted = 'at least 20 rows, or a time of at least a second like "1h"'
            self._number("period", wanted, lambda rows: 20 <= rows < math.inf)
        self._number("level", "from 0.5 to below 1, like 0.95", lambda level: 0.5 <= level < 1)
        self._number("tightest_at", "at least 1 row", lambda rows: 1 <= rows < 1e18)
        self._number("tolerance", "above 0", lambda epsilon: epsilon > 0, many=True)
        self._number("step", "above 0", lambda eta: 0 < eta < math.inf)
        self._number("step_power", "between 0.5 and 1", lambda alpha: 0.5 < alpha < 1)
        self._number("start", "a list of numbers", math.isfinite, many=True)
        self._number("batch_scale", "from 1e-6 to 1e6", lambda c: 1e-6 <= c <= 1e6)
        self._number("batch_power", "above 1", lambda beta: 1 < beta < math.inf)
        if self.loss == "quantile" and self.quantile is None:
            object.__setattr__(self, "quantile", 0.5)
        self._check_pairs()

    def _choice(self, name: str, choices: tuple[str | None, ...]) -> None:
        if getattr(self, name) not in choices:
            names = ", ".join(filter(None, choices))
            raise ValueError(f"{name} must be one of {names}, not {getattr(self, name)!r}")

    def _number(
        self, name: str, wanted: str, valid: Callable[[float], bool], many: bool = False
    ) -> None:
        """Check a setting and store it as plain floats, so that equal settings encode alike."""
        given = getattr(self, name)
        if given is None and getattr(Settings, name) is None:
            return
        listed = many and not isinstance(given, str) and hasattr(given, "__len__")
        values = list(given) if listed else [given]
        real = all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
        if not (values and real and all(map(valid, values)) and (listed or name != "start")):
            raise ValueError(f"{name} must be {wanted}, not {given!r}")
        plain = int if name == "tightest_at" else float
        object.__setattr__(self, name, tuple(map(float, values)) if listed else plain(given))

    def _check_pairs(self) -> None:
        covariance = f"covariance={self.covariance!r}"
        marginal = self.covariance == "random-scaling"
        for name in ("diagonal", "step", "step_power", "start", "batch_scale", "batch_power"):
            if self.method == "newton" and getattr(self, name) != getattr(Settings, name):
                raise ValueError(f"{name} needs method='asgd'; method='newton' has no such setting")
        for wrong, why in (
            (
                self.method == "newton" and self.covariance in ("overlapping", "random-scaling"),
                f"{covariance} works on SGD iterates: it needs method='asgd', not 'newton'",
            ),
            (
                self.method == "asgd" and self.covariance == "cluster",
                f"{covariance} needs method='newton': it leaves rows out of an exact fit",
            ),
            (
                self.method == "asgd" and self.half_life,
                "half_life needs method='newton': method='asgd' averages all its iterates",
            ),
            (
                self.method == "asgd" and self.covariance == "plug-in" and self.loss == "quantile",
                f"{covariance} needs a Hessian, and loss='quantile' under method='asgd' has none",
            ),
            (
                self.period and (self.method != "newton" or not self.intercept),
                "period needs method='newton' and an intercept",
            ),
            (
                self.period and self.half_life_rows,
                'period goes with a half_life that is a time, like "30d", and not one in rows',
            ),
            (
                self.window and (self.method != "newton" or self.half_life or self.stop),
                "window needs method='newton', and cannot go with half_life or stop",
            ),
            (
                self.window and self.always_valid,
                "always_valid cannot be used with window: a model that forgets errs sooner or "
                "later. A gate may be watched without it",
            ),
            (self.diagonal and self.covariance == "plug-in", f"{covariance} cannot be diagonal"),
            (self.quantile and self.loss != "quantile", "quantile needs loss='quantile'"),
            (self.always_valid and marginal, f"always_valid cannot be used with {covariance}"),
            (
                self.always_valid and self.half_life,
                "always_valid cannot be used with half_life: a model that forgets errs sooner "
                "or later",
            ),
            (bool(self.stop) != bool(self.tolerance), "stop and tolerance must be given together"),
            (self.freeze and not self.stop, "freeze needs a stopping rule: set stop and tolerance"),
            (
                self.stop == "volume" and isinstance(self.tolerance, tuple),
                "stop='volume' takes one tolerance, not a list",
            ),
            (
                self.stop == "volume" and (self.diagonal or marginal),
                "stop='volume' needs a joint region, which diagonal and random-scaling lack",
            ),
        ):
            if wrong:
                raise ValueError(why)

    @cached_property
    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(Settings)}

    @cached_property
    def as_json(self) -> bytes:
        """Defaults are stored too, so that a later release may change them."""
        return json.dumps(self.as_dict, separators=(",", ":")).encode()

    @cached_property
    def period_seconds(self) -> float | None:
        """None unless the period is a length of time."""
        return seconds_in(self.period)

    @cached_property
    def window_seconds(self) -> float | None:
        return seconds_in(self.window)

    @cached_property
    def half_life_seconds(self) -> float | None:
        return seconds_in(self.half_life)

    @cached_property
    def half_life_rows(self) -> float | None:
        return None if isinstance(self.half_life, str) else self.half_life

    @cached_property
    def timed_by(self) -> str | None:
        """A setting that needs the rows' times, if there is one."""
        names = "window", "half_life", "period"
        return next((name for name in names if isinstance(getattr(self, name), str)), None)

    @cached_property
    def forgets_by_time(self) -> bool:
        return self.timed_by in ("window", "half_life")

    @cached_property
    def covariance_code(self) -> int:
        return COVARIANCES.index(self.covariance)

    @cached_property
    def beta(self) -> float:
        return self.batch_power or 2 / (1 - self.step_power)

    @cached_property
    def kernel_constant(self) -> float:
        """Hall and Sheather's constant, for a triangular kernel with their window's variance."""
        z = quantiles.normal(self.quantile or 0.5)
        squared_density = math.exp(-z * z) / (2 * math.pi)
        return math.cbrt(1.96**2 * 1.5 * squared_density / (2 * z * z + 1)) * math.sqrt(2)

    @cached_property
    def column_limit(self) -> int:
        is_large = (self.covariance == "cluster") + bool(self.period)
        if self.window:  # Its fifteen fits must fit in one Kafka message.
            return (20, 12, 8)[is_large]
        return 20_000 if self.diagonal else 50 if is_large else 256
