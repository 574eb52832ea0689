"""What the demo prints."""

from streamci.cli.demo import canary, experiment
from streamci.cli.demo.shops import SHOPS
from streamci.cli.demo.story import Story
from streamci.keys.updates import Update

_DECISIONS = {
    "pass": "Ship B: every gate passes.",
    "fail": "Do not ship B: a gate fails.",
    "undecided": "The experiment reached no decision in {seconds:.0f} s.",
}
_BASES = {"truth": "hold the truth", "later_data": "agree with later rows"}


def show_opening() -> None:
    print("Simulated events stream through Kafka to a real worker, which answers two questions.")
    print("  Experiment: does checkout B earn more for each user, without losing buyers?")
    print(f"  Canary: is the release that takes {canary.SHARE:.0%} of the requests too slow?")
    print(f"\n  time   users  {'B lifts revenue by':20}{'0%':>10}{'':16}experiment  canary")


def show_progress(story: Story) -> None:
    revenue = story.latest[experiment.KEYS["revenue"]]
    print(
        f"{story.now:4.1f} s {revenue['n']:7,}  {_interval(revenue):20}{_bar(revenue):26}"
        f"{story.decision:12}{story.verdict(canary.KEY)}",
        flush=True,
    )


def show_break(story: Story) -> None:
    print(f"{story.now:4.1f} s  The canary breaks, and takes {canary.SLOWDOWN} times as long.")


def show_experiment(story: Story) -> None:
    print(f"\n{_DECISIONS[story.decision].format(seconds=story.now)}")
    if arms := story.latest.get(experiment.KEYS["revenue"], {}).get("arms"):
        print("  Users: " + ", ".join(f"{arm['n']:,} in {arm['level']}" for arm in arms) + ".")
    print(f"  {'per user':12}{'lift':>7}  {'95% interval':20}{'truth':>5}  {'must be':12}verdict")
    for metric, key in experiment.KEYS.items():
        if not (update := story.latest.get(key)):
            print(f"  {metric:12}The worker gave no update.")
            continue
        print(
            f"  {metric:12}{_estimate(update):>7}  {_interval(update):20}"
            f"{experiment.TRUE_LIFTS[metric]:+5.0%}  over {0 - update['margin']:<7.0%}"
            f"{story.verdict(key)}"
        )
        if story.verdict(key) != "pass":
            print(f"    {update['gate']['reason']}")


def show_canary(story: Story) -> None:
    if story.broke_at is None:
        print(f"\nThe canary was never broken: its gate did not pass in {story.now:.0f} s.")
    elif story.failed_at is None:
        waited = story.now - story.broke_at
        print(f"\nThe canary broke at {story.broke_at:.1f} s, but its gate did not fail", end=" ")
        print(f"in the next {waited:.1f} s.")
    else:
        delay = story.failed_at - story.broke_at
        print(f"\nRoll the canary back: it broke at {story.broke_at:.1f} s,", end=" ")
        print(f"and its gate failed {delay:.1f} s later.")
    if update := story.latest.get(canary.KEY):
        print(f"  Its verdict on p{100 * update['quantile']:g} latency is", end=" ")
        print(f"{story.verdict(canary.KEY)}:\n  {update['gate']['reason']}")
    else:
        print("  The worker gave no update.")


def show_coverage(coverage: dict[str, tuple[float, float]]) -> None:
    print(f"\nCan 95% intervals be trusted? The worker also fitted {SHOPS} simulated shops.")
    for basis, (share, total) in coverage.items():
        print(f"  {share:.1%} of {total:.0f} intervals {_BASES[basis]}")


def _lift(update: Update) -> Update:
    """B's lift, which an update lacks until B has a user."""
    return next(iter(update.get("lift", ())), {"status": "warming_up"})


def _estimate(update: Update) -> str:
    lift = _lift(update)
    return f"{lift['estimate']:+.1%}" if lift["status"] == "ok" else ""


def _interval(update: Update) -> str:
    if (lift := _lift(update))["status"] != "ok":
        return str(lift["status"])
    return f"{lift['lower']:+6.1%} to {lift['upper']:+.1%}"


def _bar(update: Update) -> str:
    """The interval, at 3% a character, with a line at zero."""
    if (lift := _lift(update))["status"] != "ok":
        return ""
    first, last = (round(lift[bound] / 0.03) for bound in ("lower", "upper"))
    return "".join("|" if i == 0 else "=" if first <= i <= last else " " for i in range(-8, 16))
