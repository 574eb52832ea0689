"""Signs that an experiment is broken, though its intervals can be worked out."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from core.cells import Table
from core.quantiles import chi_square_tail
from streamci.block.messages import shown
from streamci.keys import outdated
from streamci.keys.features import Features
from streamci.keys.state import KeyState
from streamci.mapping.levels import is_stray
from streamci.mapping.warnings import plainly

CODES = (
    *("shares_changed", "shares_mismatch", "several_arms"),
    *("rows_refused", "doubtful_levels", "dominant_cluster"),
    *("other_settings", "never_assigned"),
)
MOST_REFUSED = 0.05
_RARELY = 1e-4  # An intended split is doubted at so small a share of looks.
MOST_IN_SEVERAL, DOMINANT = 0.01, 0.3
Rows = dict[str, dict[str, float]]  # These are the rows of each level of each category.


def warnings_of(
    state: KeyState, features: Features, rows: Rows, table: Table | None
) -> Iterator[tuple[str, str]]:
    """The code and the text of each of the key's warnings."""
    config, history = state.config, state.history
    if differences := outdated.differences(state, features):
        yield "other_settings", outdated.as_text(differences)
    if config.lift in rows and (name := config.lift):
        columns = features.columns_of_levels(name)
        yield from _of_arms(state, name, rows[name], columns, table)
    if history.refused and state.estimator:
        count = sum(history.refused.values())
        cause = max(sorted(history.refused), key=history.refused.__getitem__)
        if (share := count / (count + state.estimator._given)) > MOST_REFUSED:
            yield "rows_refused", refused_text(f"{share:.0%} of its rows", cause)
    if (memory := state.memory) and (share := memory.share_left_out) > MOST_REFUSED:
        cause = (
            "a time that is too old, or far ahead: check the producers' clocks and the rows' order"
        )
        yield "rows_refused", refused_text(f"{share:.0%} of its rows", cause)
    if history.refused_by_model:
        yield "rows_refused", history.refused_by_model
    if features.reference_levels:
        for text in lookalikes(features):
            yield "doubtful_levels", text
        if config.reference:
            yield from (("doubtful_levels", e) for e in of_references(config.reference, rows))
    # With more different ids than this, none can be dominant.
    if len(ids := history.ids) >= 30 and 8 <= len(set(ids)) <= 1 + (1 - DOMINANT) * len(ids):
        cluster, count = Counter(ids).most_common(1)[0]
        if (share := count / len(ids)) > DOMINANT:
            has = f"The id {shown(cluster)} has about {round(share, 1):.0%} of the rows."
            yield "dominant_cluster", f"{has} If it is a placeholder, leave it out with where."


def refused_text(what: str, cause: str) -> str:
    return f"{what} were refused, and may differ from the rest. The commonest cause is {cause}."


def _of_arms(
    state: KeyState, name: str, rows: dict[str, float], columns: dict[str, int], table: Table | None
) -> Iterator[tuple[str, str]]:
    own, shares = [j for j in columns.values() if table and table.tracked[j]], state.config.shares
    has_period = bool(state.estimator and state.estimator.settings.period)
    if table and not has_period and any(table.moved[j] for j in own):
        what = "have changed, so a change of the baseline can pass for an effect"
        remedy = "For a ramp, set period; for a switchback, cluster by its turns."
        yield "shares_changed", f"The shares of {name}'s levels {what}. {remedy}"
    if table and own and (users := table.cluster_count):
        if (count := table.clusters_across(own)) > max(1, MOST_IN_SEVERAL * users):
            what = f"About {count / users:.0%} of the clusters are in several levels of {name}."
            yield "several_arms", f"{what} Unless that was meant, the effect looks too small."
        if shares:
            counts = table.clusters_by_column()
            counted = {level: counts[j] for level, j in columns.items()}
            counted = dict.fromkeys(rows, users - sum(counted.values())) | counted
            yield from of_shares(shares, counted, "sampled clusters")
    elif shares and not state.config.cluster:
        yield from of_shares(shares, rows, "rows")


def of_shares(
    shares: dict[str, float], counted: dict[str, float], unit: str
) -> Iterator[tuple[str, str]]:
    """Warn if the counts fail Pearson's chi-square test against the intended shares."""
    counts = {level: counted.get(level, 0) for level in shares}
    total, whole = sum(counts.values()), sum(shares.values())
    expected = {level: total * share / whole for level, share in shares.items()}
    if min(expected.values()) < 5:
        return
    distance = sum((counts[e] - expected[e]) ** 2 / expected[e] for e in shares)
    if distance and chi_square_tail(distance, len(shares) - 1) < _RARELY:
        found = (f"{shown(e)} has {counts[e]:,.0f} for {expected[e]:,.0f}" for e in shares)
        why = "Rows may be lost in one arm, which biases the effect."
        yield "shares_mismatch", f"Of {total:,.0f} {unit}, {', '.join(found)}. {why}"


@lru_cache(maxsize=256)
def lookalikes(features: Features) -> list[str]:
    found = []
    for name in features.reference_levels:
        spellings: dict[str, str] = {}
        for level in features.all_levels(name):
            if (other := spellings.setdefault(plainly(level), level)) != level:
                found.append(
                    f"{name} has both {shown(other)} and {shown(level)}, which stay apart."
                )
                break
    return found


def of_references(named: dict[str, str], rows: Rows) -> Iterator[str]:
    for name in (name for name in named if name in rows):
        count, most = rows[name].get(named[name], 0), max(rows[name].values())
        if is_stray(count, most) and most >= 100:
            has = f"has only {count:.0f} rows" if count >= 0.5 else "never occurs"
            yield f"The reference {shown(named[name])} of {name} {has}. Check it, or name another."
