"""From the sums of a per-user table to each arm's effect.

Arms are compared within each stage of the split, and the stages are weighted by their precision, as
in Cochran's (1954) and Mantel and Haenszel's estimates. Totals from before the experiment are
covariates, with the slopes that they have within the cells (CUPED: Deng et al., 2013).
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from core import cells
from core.arrays import Flags, Floats
from core.quantiles import chi_square_tail
from core.result import Result
from core.sandwich import Reading, of_covariance
from core.settings import Settings
from core.units.sums import ACTED, TURNOVER, USERS, Integers, Sums, Variables

# These are the significance levels for a first change of the split, and for each further one. The
# second is lax because a needless stage costs little, while a missed one biases the estimate.
_RARELY, _ONCE_MOVED = 1e-4, 0.5
_FEWEST_USERS, _FEWEST_IN_STAGE = 20, 50
_BY_CHANCE = 2  # An imbalance of up to so many standard deviations adds no error.
_ROUNDING = 1e-13  # A sum's rounding error is within this share of all that has gone through it.
# Totals go on growing when no user enters, so an always-valid interval cannot go by users alone.
_USERS_FOR_AN_ACTOR = 50


def stages_of(users: Floats, chance: float = _RARELY, then: float = _RARELY) -> list[int]:
    """The first bin of each stage, by binary segmentation of the users' counts by bin and arm.

    `chance` is the significance level for the first cut, and `then` for further ones. Only the
    assignments count, so the choice cannot favour an outcome.
    """
    users = np.maximum(users, 0)
    total, earlier = users.sum(axis=0), np.cumsum(users, axis=0)[:-1]
    is_large = np.minimum(earlier.sum(axis=1), (total - earlier).sum(axis=1)) >= _FEWEST_IN_STAGE
    if not is_large.any() or (arms := int(np.count_nonzero(total))) < 2:
        return [0]
    gains = (_log_likelihood(earlier) + _log_likelihood(total - earlier)) * 2
    gains = np.where(is_large, gains - 2 * _log_likelihood(total), 0)
    if is_large.sum() * chi_square_tail(max(gains.max(), 1e-9), arms - 1) > chance / 2:
        return [0]
    cut = int(gains.argmax()) + 1
    later = stages_of(users[cut:], then, then)
    return [*stages_of(users[:cut], then, then), *(cut + each for each in later)]


def _log_likelihood(users: Floats) -> Floats:
    shares = users / np.maximum(users.sum(axis=-1, keepdims=True), 1)
    return np.asarray((users * np.log(np.where(users > 0, shares, 1))).sum(axis=-1))


class _Entries(NamedTuple):
    """When each cell's users entered, and what that says of their totals."""

    users: Floats  # Its axes are the bin and the cell.
    baselines: Floats  # This is each bin's mean residual, over all the arms.

    @classmethod
    def of(cls, sums: Floats, residuals: Floats, variables: Variables) -> "_Entries":
        """`residuals` has each cell's residual as a mix of the constant and the variables."""
        bins, _, width = sums.shape
        firsts = variables.moments(sums.reshape(-1, width))[:, 0, 0]
        totals = firsts.reshape(bins, residuals.size) @ residuals.ravel()
        return cls(users := sums[:, :, USERS], totals / np.maximum(users.sum(axis=1), 1))

    def squared_bias(self, pulls: Floats) -> Floats:
        """The error in each effect from a move of the split that is too slight to start a stage.

        Early users have had longer to buy, so an arm gains if more of its users came early. What
        it gains so is an error of the estimate, as far as random assignment cannot explain it.
        """
        gains, chance = self.baselines @ self.users @ pulls.T, self.baselines**2 @ self.users
        return np.asarray(np.fmax(0, gains**2 - _BY_CHANCE**2 * pulls**2 @ chance))


def result_of(settings: Settings, sums: Sums, variables: Variables) -> Result:
    """The first arm is the reference. The coefficients are its mean, and each other's effect."""
    sums, count = sums.widened(variables.width), sums.cells.shape[1]
    cuts = [*stages_of(sums.cells[:, :, USERS], then=_ONCE_MOVED), len(sums.cells)]
    kept = sums.cells * _are_comparable(sums, variables, cuts[1:-1])[:, None, None]
    staged = np.array([kept[first:last].sum(axis=0) for first, last in pairwise(cuts)])
    stages, arms = np.nonzero(staged[:, :, USERS] > 0.5)
    own = staged[stages, arms]
    with np.errstate(all="ignore"):
        table, extra, residuals = _table(own, stages, arms, count, variables)
        is_in = np.searchsorted(cuts, np.arange(len(kept)), "right")[:, None] - 1 == stages
        entries = _Entries.of(kept[:, arms] * is_in[:, :, None], residuals, variables)
        reading = _read(settings, table, stages, arms, count, extra, own, entries)
    users, actors = own[:, USERS].sum(), own[:, ACTED].sum()
    return Result(settings, round(min(users, _USERS_FOR_AN_ACTOR * actors)), reading, None)


def _are_comparable(sums: Sums, variables: Variables, cuts: list[int]) -> Flags:
    """For each bin, whether it counts towards the estimate.

    The split changes somewhere inside the two bins beside a cut. If the baseline jumps there too,
    as when a campaign starts with the ramp-up, their arms are not comparable, so both are left out.
    """
    found = np.ones(len(sums.cells), bool)
    if not cuts or len(found) < 10:
        return found
    moments = variables.moments(sums.cells.sum(axis=1))
    users = np.maximum(moments[:, 0, 0, 0], 1)
    means = moments[:, 0, 0, 1] / users
    spread = max(0, (moments[:, 0, 1, 1] - users * means**2).sum() / users.sum())
    jumps = np.abs(means[3:] - means[:-3])  # Each compares the bins on either side of a pair.
    errors = np.sqrt(spread / users[3:] + spread / users[:-3])
    for cut in (each for each in cuts if 2 <= each < len(found) - 1):
        if jumps[cut - 2] > 4 * max(errors[cut - 2], np.median(jumps)):
            found[cut - 1 : cut + 1] = False
    return found


def _table(
    own: Floats, stages: Integers, arms: Integers, count: int, variables: Variables
) -> tuple[cells.Table, float, Floats]:
    """The sums adjusted for any covariates, the variance that these add, and the residuals."""
    moments = variables.moments(own)
    # The target y and the denominator e are each a mix of the constant and the variables.
    unit = np.eye(moments.shape[1])
    y, e = np.tile(unit[1], (len(own), 1)), unit[2 if variables.has_denominator else 0]
    first, second, extra = moments[:, 0, 0], moments[:, 0], 0.0
    if variables.has_before and len(own):
        x = np.arange(2 + variables.has_denominator, len(unit))  # These are the covariates.
        within = second - first[:, :, None] * first[:, None] / own[:, USERS, None, None]
        residuals = y - np.nan_to_num(first[:, 1] / (first @ e), posinf=0, neginf=0)[:, None] * e
        spread = within.sum(axis=0)[np.ix_(x, x)]
        slopes = cells.solve(spread, np.einsum("cij,cj->i", within[:, x], residuals))
        in_stage = (stages[:, None] == stages) @ first
        y[:, x], y[:, 0] = -slopes, in_stage[:, x] @ slopes / in_stage[:, 0]
        extra = float(slopes @ spread @ slopes / (first @ e).sum() ** 2)
    factors = {"y": y, "e": np.tile(e, (len(own), 1)), "1": np.tile(unit[0], (len(own), 1))}
    sums = {
        name: np.einsum("cijk,ci,cj,ck->c", moments, *(factors[e] for e in name.ljust(3, "1")))
        for name in ("e", "y", "yy", "ye", "ee", "yyy", "yye", "yee", "eee")
    }
    X = np.column_stack([np.ones(len(own)), arms[:, None] == np.arange(1, count)])
    rows = own[:, USERS]
    if variables.has_denominator:  # A user with neither total tells nothing of their ratio.
        rows = np.clip(np.fmax(own[:, ACTED], sums["e"] ** 2 / sums["ee"]), 1, rows)
    table = cells.Table.of_sums(X, rows=rows, events=own[:, ACTED], **sums)
    return table, extra, y - table.means[:, None] * e


def _read(
    settings: Settings,
    table: cells.Table,
    stages: Integers,
    arms: Integers,
    count: int,
    extra: float,
    own: Floats,
    entries: _Entries,
) -> Reading:
    """Read all arms together. For its lift, each is also read beside the control of its stages."""
    users = np.zeros((int(stages.max(initial=0)) + 1, count))
    # One user shows no variance, so such a cell is left out if its arm has a larger one.
    is_lone = (table["rows"] < 2) & np.isin(arms, arms[table["rows"] >= 2])
    is_used = (table["e"] > _ROUNDING * table["e"].sum()) & ~is_lone
    users[stages, arms] = own[:, USERS] * is_used
    is_control = arms == 0
    overall = _shares(users.sum(axis=1) * (users[:, 0] > 0))[stages] * is_control
    baselines, effects = [], []
    for arm in range(1, count):
        weights = _shares(1 / (1 / users[:, 0] + 1 / users[:, arm]))[stages]
        baselines.append(weights * is_control)
        effects.append(weights * (arms == arm) - baselines[-1])
    squares, turnover = table.squares(table.means).sum(), own[:, TURNOVER].sum()
    fault = None
    if table["events"].any() and not squares > _ROUNDING * turnover:
        fault = "diverged" if turnover > 1e6 * abs(table["yy"].sum()) else "separated"

    def read(*mixes: Floats) -> Reading:
        found = cells.read_mixes(settings, table, np.array(mixes))
        assert found.meat is not None and found.margins
        biases = entries.squared_bias(np.array(mixes) / np.where(is_used, table["e"], np.inf))
        covariance = found.meat + np.diag([extra, *biases[1:]])
        statuses = [fault if fault and e != "unidentified" else e for e in found.statuses]
        estimate, degrees = np.array(found.estimate), np.array(found.degrees)
        jumps = np.array(found.margins.jumps)
        reading = of_covariance(estimate, covariance, degrees, statuses, jumps)
        means = [1.0, *[0.0] * (len(mixes) - 1)]
        return reading._replace(means=means, warming_up=own[:, USERS].sum() < _FEWEST_USERS)

    return read(overall, *effects)._replace(pairs=list(map(read, baselines, effects)))


def _shares(weights: Floats) -> Floats:
    return np.asarray(weights / (weights.sum() or math.inf))
