"""From the cells' fit to a reading.

Where an arm is drawn at random for each row, the rows' own spread is the variance of its effect
over the rows so far, however the baseline or the effect moves (Neyman, 1923). Any other coefficient
also gets what the stretches show of neighbours being alike.
"""

import numpy as np

from core import groups
from core.arrays import Flags, Floats
from core.cells import fits
from core.cells.fits import Fit
from core.cells.shares import with_confounding
from core.cells.table import Table
from core.sandwich import Reading, of_covariance
from core.settings import Settings

_DEPENDENT = 1.5  # Beyond this `reach`, the baseline moves or rows come in bursts.
_WIDENED = 4
_FEWEST_ROWS, _FEWEST_EVENTS, _FEWEST_IN_ARM, _FEWEST_CLUSTERS = 20, 10, 4, 10
_CURABLE = {"drifting", "separated", "tied", "too_few_clusters"}


def is_needed(settings: Settings, reading: Reading, table: Table) -> bool:
    """Whether the cells may know better than `newton`."""
    if not table.is_whole or reading.warming_up or "diverged" in reading.statuses:
        return False
    if _CURABLE.intersection(reading.statuses):
        return True
    if settings.loss != "linear" and "too_few_rows" in reading.statuses:
        tail = min(settings.quantile, 1 - settings.quantile) if settings.quantile else 1
        counts = (table["rows"] @ table.X[:, int(not settings.intercept) :]).tolist()
        sizes = zip(reading.statuses, counts, strict=True)
        if any(each == "too_few_rows" and rows * tail >= _FEWEST_IN_ARM for each, rows in sizes):
            return True
    if settings.quantile and reading.jackknife:  # A wide interval reaches past newton's kernel.
        pairs = zip(reading.variance, reading.jackknife.unclustered, strict=True)
        if any(clustered > _WIDENED * plain for clustered, plain in pairs):
            return True
    return reading.reach > _DEPENDENT and settings.covariance != "plug-in" and any(table.mixed)


def read_alone(settings: Settings, table: Table) -> Reading:
    """Read a model that has no fit besides its cells."""
    X, rows = table.X[:, int(not settings.intercept) :], table["rows"]
    events = _rarer_events(settings, table)
    if not (reading := read(settings, table, is_steady=True) if events.sum() else None):
        status = "too_few_rows" if events.sum() or settings.loss == "linear" else "separated"
        with np.errstate(all="ignore"):
            estimate, zeros = fits.fit(settings, table, X).estimate, np.zeros(X.shape[1])
        statuses = np.where(fits.identified(X), status, "unidentified").tolist()
        reading = of_covariance(estimate, np.diag(zeros), zeros + 1, statuses, zeros)
        reading = reading._replace(means=(rows @ X / rows.sum()).tolist(), rows=rows.sum())
    elif settings.loss == "linear":
        reading = reading._replace(statuses=_unless_scarce(reading.statuses, events, rows, X))
    reading = reading._replace(warming_up=rows.sum() < max(_FEWEST_ROWS, 2 * X.shape[1]))
    return with_confounding(settings, reading, table)


def read_mixes(settings: Settings, table: Table, mixes: Floats) -> Reading:
    """Read sums of the cells' means, each weighted by a row of `mixes`, for independent rows."""
    rows, events = table["rows"], _rarer_events(settings, table)
    fit = fits.fit(settings, table, np.eye(len(rows)))
    fit = fit._replace(estimate=mixes @ fit.estimate, pulls=fit.pulls @ mixes.T)
    covariance, degrees = _of_rows(fit)
    statuses = ["ok" if each.any() else "unidentified" for each in mixes]
    is_scarce = ~(degrees >= groups.FEWEST_DEGREES)
    for side in mixes.T > 0, mixes.T < 0:
        side = side | ~side.any(axis=0)
        statuses = _unless_scarce(statuses, events, rows, side.astype(float))
        is_scarce |= rows @ side < _FEWEST_ROWS
    statuses = _unless(statuses, is_scarce)
    return of_covariance(fit.estimate, covariance, degrees, statuses, _jumps(fit))


def _unless_scarce(statuses: list[str], events: Floats, rows: Floats, X: Floats) -> list[str]:
    """An arm with no events tells much if it should have had many."""
    shown = np.maximum(events, events.sum() * rows / rows.sum()) @ X
    return _unless(statuses, (shown < _FEWEST_IN_ARM) | (events.sum() < _FEWEST_EVENTS))


def _unless(statuses: list[str], is_scarce: Flags) -> list[str]:
    pairs = zip(statuses, is_scarce, strict=True)
    return ["too_few_rows" if scarce and old == "ok" else old for old, scarce in pairs]


def _rarer_events(settings: Settings, table: Table) -> Floats:
    """In each cell: the targets that are not zero, or else the zeros among mostly ones."""
    events, rows = table["events"], table["rows"]
    if settings.quantile:
        return rows
    return rows - events if table.is_binary and 2 * events.sum() > rows.sum() else events


def read(
    settings: Settings, table: Table, newton: Reading | None = None, is_steady: bool = False
) -> Reading | None:
    """Fit the cells and read the fit, or return None if there are too few events for any bound.

    If rows are presumed steady, stretches count only if they differ by clearly more than chance.
    """
    first = int(not settings.intercept)
    X, events = table.X[:, first:], table["events"].sum()
    if settings.loss == "logistic":
        events = min(events, (table["e"] - table["y"]).sum() * events / (table["y"].sum() or 1))
    if settings.loss in ("logistic", "poisson") and events < _FEWEST_EVENTS:
        return None
    with np.errstate(all="ignore"):
        fit = fits.fit(settings, table, X)
        covariance, degrees = _of_rows(fit)
        statuses = _statuses(settings, table, X, fit, degrees, newton)
        unclustered, jumps = covariance.diagonal(), _jumps(fit)
        if settings.covariance == "cluster":
            covariance, degrees = _of_clusters(table, fit, covariance, statuses)
            if settings.quantile:
                ratios = np.maximum(covariance.diagonal() / unclustered, 1)
                wide = fits.fit(settings, table, X, np.sqrt(least := np.nanmin(ratios)))
                variances, jumps = ratios * _of_rows(wide)[0].diagonal(), _jumps(wide) * least
                covariance = groups.raised(covariance, variances, variances > 0, fit.pulls)
        means = table["e"] @ X / table["e"].sum()

        def reading(covariance: Floats, degrees: Floats) -> Reading:
            found = of_covariance(fit.estimate, covariance, degrees, statuses, jumps)
            return found._replace(
                means=means.tolist(),
                unclustered=unclustered.tolist(),
                table=table,
                rows=table["rows"].sum(),
            )

        given_times = reading(covariance, degrees)
        if settings.covariance == "plug-in" or table.is_sorted:
            return given_times
        pulls, shares = _by_group(table.stretches, fit)
        variances, time_degrees = groups.over_time(pulls, shares)
        if settings.quantile and (spread := np.sqrt(variances[0] / unclustered[0])) > 1.5:
            wider = _of_rows(fits.fit(settings, table, X, spread))[0]
            variances = variances * wider.diagonal() / unclustered
        limit = (1 + 2 * is_steady / np.sqrt(np.maximum(2 * time_degrees, 1e-9))) ** 2
        chosen = ~np.array(table.mixed[first:]) & (variances > limit * covariance.diagonal())
        if not chosen.any():
            return given_times
        covariance = groups.raised(covariance, variances, chosen, pulls)
        degrees = np.where(chosen, np.minimum(degrees, np.maximum(time_degrees, 2)), degrees)
        return reading(covariance, degrees)._replace(given_times=given_times)


def skewness(settings: Settings, table: Table) -> Floats:
    """The skewness of each estimate, from the constant on, in a fit to the cells alone."""
    if settings.loss not in ("linear", "poisson") or not table["events"].any():
        return np.zeros(len(table.tracked))
    with np.errstate(all="ignore"):
        fit = fits.fit(settings, table, table.X)
        return np.nan_to_num(_jumps(fit) / np.sqrt(_of_rows(fit)[0].diagonal()))


def _of_rows(fit: Fit) -> tuple[Floats, Floats]:
    """The covariance for independent rows, and Welch and Satterthwaite's degrees of freedom."""
    parts = fit.pulls**2 * fit.variances[:, None]
    shares = parts / parts.sum(axis=0)
    degrees = 1 / (shares**2 / np.maximum(fit.degrees, 1e-9)[:, None]).sum(axis=0)
    return fit.pulls.T @ (fit.variances[:, None] * fit.pulls), np.fmin(degrees, 1e12)


def _jumps(fit: Fit) -> Floats:
    variances = fit.variances @ fit.pulls**2
    return np.where(variances > 0, fit.thirds @ fit.pulls**3 / variances, 0)


def _by_group(sums: Floats, fit: Fit) -> tuple[Floats, Floats]:
    """How each group moves each coefficient, and what it would add to its variance by chance."""
    rows = sums[:, :, 0].T
    return fit.residuals(sums) @ fit.pulls, (rows / rows.sum(axis=0) * fit.variances) @ fit.pulls**2


def _of_clusters(
    table: Table, fit: Fit, of_rows: Floats, statuses: list[str]
) -> tuple[Floats, Floats]:
    """A few clusters cannot show their own spread, so they are taken to be like all the others."""
    pulls, shares = _by_group(table.buckets, fit)
    covariance, degrees = groups.spread_of(pulls, shares)
    is_few = degrees < groups.FEWEST_DEGREES
    rows = table.buckets[:, :, 0].T
    sizes = rows.sum(axis=1)
    count = sizes.sum() ** 2 / (sizes @ sizes)
    is_pooled: Flags = is_few & (degrees > 0.5) & (count >= _FEWEST_CLUSTERS)
    if is_pooled.any():
        residuals = fit.residuals(table.buckets).sum(axis=1)
        spare = count - np.linalg.matrix_rank(fit.pulls)
        effect = max(1, residuals @ residuals / fit.variances.sum() * count / max(spare, 1))
        # Ids that share a bucket look like one larger cluster.
        usual = sizes @ sizes / sizes.sum() / (1 + (table.cluster_count - 1) / len(sizes))
        own = ((rows @ fit.pulls) ** 2).sum(axis=0) / (table["rows"] @ fit.pulls**2)
        effects = 1 + (effect - 1) * np.maximum(1, own / usual)
        kept = np.outer(~is_pooled, ~is_pooled)
        covariance = covariance * kept + np.diag(of_rows.diagonal() * effects * is_pooled)
        degrees = np.where(is_pooled, max(spare, 1), degrees)
    for j in np.flatnonzero(is_few & ~is_pooled):
        statuses[j] = "too_few_clusters" if statuses[j] == "ok" else statuses[j]
    return covariance, degrees


def _statuses(
    settings: Settings, table: Table, X: Floats, fit: Fit, degrees: Floats, newton: Reading | None
) -> list[str]:
    parts = fit.pulls**2 * fit.variances[:, None]
    is_scarce = (table["rows"] @ X < _FEWEST_ROWS) | (degrees < groups.FEWEST_DEGREES)
    for side in fit.pulls > 0, fit.pulls < 0:  # These are the two sets of rows that it compares.
        pulls = np.abs(fit.pulls) * side
        matters = (parts * side).sum(axis=0) > 0.1 * parts.sum(axis=0)
        if settings.quantile:  # A cell with no tail shows far too little variance.
            matters |= pulls.max(axis=0) > 0.01 * np.abs(fit.pulls).max(axis=0)
        is_scarce |= matters & (fit.evidence @ pulls < _FEWEST_IN_ARM * pulls.max(axis=0))
    if newton and settings.loss == "linear":
        is_scarce |= np.array(newton.statuses) == "too_few_rows"
    statuses = np.where(is_scarce, "too_few_rows", "tied" if fit.is_tied else "ok").astype(object)
    statuses[~np.isfinite(fit.estimate + parts.sum(axis=0))] = "diverged"
    statuses[~fits.identified(X)] = "unidentified"
    return list(statuses)
