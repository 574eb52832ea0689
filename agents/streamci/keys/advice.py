"""What to do about each status."""

from typing import Any

ADVICE = {
    "warming_up": "There are too few rows for any interval. Send more.",
    "too_few_rows": "Too few rows bear on it, or too few of them are events or lie beyond the "
    "quantile. Send more, or merge rare levels.",
    "too_few_clusters": "Too few clusters bear on it, or a few outweigh all the others. Wait for "
    "more of them: more rows from the same ones do not help.",
    "unidentified": "A column is constant so far, or a mix of others. Drop it, or wait.",
    "separated": "So far the features predict the outcome exactly, or it has never varied. Wait, "
    "above all if rows come sorted; if it lasts, drop the feature that does.",
    "tied": "Too many targets equal the quantile. Fit another loss or quantile.",
    "drifting": "Later rows differ from earlier ones by more than this fit can follow.",
    "confounded": "Its share of the rows moved while the baseline did, as in a ramp-up, and "
    "comparing rows of the same time gives another answer. Set period, and reset the key.",
    "diverged": "The fit lost track of the data. Reset the key, with method newton if it has "
    "asgd and unscaled features.",
    "split": "The key's rows arrive on several partitions. Give all producers one partitioner, "
    "then send a delete command to each partition that the key should not be on.",
    "damaged": "The stored state is unreadable. Send the key a reset command.",
}
STATUSES = ("ok", *ADVICE)  # These are the statuses of a key.
ADVICE["no_baseline"] = "The prediction at the reference level could be zero. Use the difference."
ADVICE["unavailable"] = (
    "It needs a coefficient that this key lacks: check the names, or wait for the level. Or it "
    "needs sums that the key has not kept, under other settings or an older release: reset it."
)
_OF_AN_EXPERIMENT = {
    "warming_up": "There are too few users for any interval. After a reset, a metric's key takes "
    "users again once all the keys of its experiment have been reset.",
    "too_few_rows": "An arm has too few users, or too few of them have had the event since they "
    "were assigned. Wait, or check that both topics' times are right.",
    "unidentified": "No user of the control entered along with this arm's. Check control.",
    "separated": "Every user of an arm has the same total so far. Wait, or raise cap.",
    "diverged": "A huge amount came and was taken back, and the others are lost in its rounding "
    "error. Set a cap, under a new name for the metric.",
    "damaged": "Some of its sums are lost. Give the experiment a new name, which reads it afresh.",
}


def advice_for(status: str, update: dict[str, Any]) -> str | None:
    """It names only what this key can take, and has not."""
    text = ADVICE.get(status)
    if "unassigned" in update:
        return _OF_AN_EXPERIMENT.get(status, text)
    if status == "drifting":
        if "window" in update:
            return f"{text} It lasts until the change has left the window. A gate is not affected."
        if update.get("source") is None and "half_life" not in update:
            return (
                "Later rows differ from earlier ones: they come sorted, or their source drifts. "
                "Name the file in place of a pipe, so that it can be read again; or set period."
            )
        if "half_life" in update:
            is_in_rows = not isinstance(update["half_life"], str)
            remedy = "Replace half_life with period, or lengthen it" if is_in_rows else "Set period"
        elif update["always_valid"]:
            remedy = "Set period, which gives each stretch a baseline of its own"
        else:
            remedy = "Set period to compare within stretches, or half_life to follow the latest"
        return f"{text} {remedy}, and reset the key."
    if status in ("warming_up", "too_few_rows") and "window" in update:
        return f"{text} Only the window's rows count, so a longer one may help."
    if status == "unidentified" and "period" in update:
        return f"{text} If it is constant within each period, lengthen the period."
    codes = (each["code"] for each in update.get("warnings", ()))
    if status == "too_few_clusters" and "dominant_cluster" in codes:
        return "One cluster outweighs all the others. The warning names it."
    return text
