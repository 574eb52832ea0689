"""Resetting, deleting and expiring an experiment, and taking its metrics out of the config."""

import time

import pytest

from tests.experiments import SHOP, START
from tests.memory.group import STAGE_NAMES
from tests.memory.shop import REVENUE, SMALL, assign, buy, send, stored_users


def test_deleting_all_its_keys_frees_an_experiments_users_and_one_key_does_not(experiment):
    async def story(group):
        await group.start([SMALL], "a", "b")
        assign(group, range(100))
        assign(group, range(90, 130), key="b")
        await group.settle()
        group.observe("shop/a/orders", {"command": "delete"})
        await group.settle()
        assign(group, range(200, 210))
        await group.settle()
        one = {key: (e["status"] == "deleted", e["n"]) for key, e in group.latest().items()}
        group.observe("shop/a/revenue", {"command": "delete"})
        await group.wait(10)
        users, gone = stored_users(group), group.latest()["shop/a/revenue"]["status"]
        assign(group, range(95, 125), START + 5)
        await group.settle()
        return one, users, gone, group.counts()

    one, users, gone, counts = experiment(story)
    assert (one["shop/a/orders"], one["shop/a/revenue"]) == ((True, 0), (False, 110))
    assert (set(users), gone) == ({b"shop/%d" % user for user in range(90, 130)}, "deleted")
    assert counts == {
        f"shop/{k}/{m}": 30 + 10 * (k == "b") for k in "ab" for m in ("orders", "revenue")
    }


@pytest.mark.parametrize("command", ["reset", "delete"])
def test_a_command_amid_traffic_leaves_whole_users(experiment, command):
    """Each user buys once for 1, so half a change would show in the total."""

    async def story(group):
        await group.start([SMALL], "a", "b")
        for step in range(40):
            assign(group, users := range(20 * step, 20 * step + 20))
            buy(group, users, amount=lambda _: 1)
            if step in (10, 13, 24, 25):
                group.observe(f"shop/a/{'orders' if step % 2 else 'revenue'}", {"command": command})
            await group.wait(0.5)
        await group.settle()
        return group.latest()

    orders, revenue = (e for _, e in sorted(experiment(story).items()))
    assert 150 < orders["n"] == revenue["n"] < 400
    for update in orders, revenue:
        assert update["status"] == "separated"  # No user's total is other than 1.


def test_an_experiment_expires_as_a_whole(experiment):
    quiet = REVENUE | {"name": "quiet", "where": "amount < 0"}

    async def story(group):
        await group.start(
            [SHOP | {"expire_after": "20s", "lateness": "5s", "metric": [REVENUE, quiet]}]
        )
        assign(group, range(60), time.time())
        for _ in range(10):
            buy(group, range(5), time.time() + 1)
            await group.wait(5)
        alive = group.counts()
        await group.wait(50)
        return alive, group.latest(), stored_users(group)

    alive, updates, users = experiment(story)
    assert alive == {"shop/a/revenue": 60, "shop/a/quiet": 60}
    assert ({each["status"] for each in updates.values()}, users) == ({"deleted"}, {})


def test_restarts_and_other_users_do_not_keep_a_finished_experiment(experiment):
    async def story(group):
        assign(group, range(60), time.time())
        for step in range(1, 12):
            await group.start([SMALL | {"expire_after": "20s"}])
            assign(group, [-step], time.time(), key="b")
            buy(group, [-step, *range(100 * step, 130 * step)], time.time() + 1)
            await group.wait(6)
            await group.stop()
        return {key: each["status"] == "deleted" for key, each in group.latest().items()}

    assert {key[5] for key, is_gone in experiment(story).items() if is_gone} == {"a"}


def test_a_removed_metrics_gate_has_no_verdict(experiment):
    gated = REVENUE | {"name": "gated", "gate": {"worse": "lower", "margin": 0.5}}

    async def story(group):
        assign(group, range(2000))
        buy(group, range(2000))
        for metrics in [gated, REVENUE], [REVENUE]:
            await group.start([SHOP | {"metric": metrics}])
            await group.wait(40)
            await group.stop()
        return [each["gate"]["verdict"] for each in group.updates() if "gate" in each]

    verdicts = experiment(story)
    assert "pass" in verdicts and verdicts[-1] == "no_data"


def test_a_key_that_was_reset_expires_alone(experiment):
    async def story(group):
        await group.start([SMALL | {"expire_after": "20s"}])
        for step in range(12):
            assign(group, users := range(20 * step, 20 * step + 20), time.time())
            buy(group, users, time.time() + 1)
            await group.wait(4)
            if step == 1:
                group.observe("shop/a/orders", {"command": "reset"})
        await group.settle()
        return group.latest()

    assert experiment(story)["shop/a/revenue"]["n"] == 240


def test_a_quiet_metric_that_is_put_back_does_not_expire_a_busy_experiment(experiment):
    quiet = REVENUE | {"name": "refunds", "where": "amount < 0"}

    async def story(group):
        assign(group, range(60), time.time())
        for metrics, steps in ([REVENUE, quiet], 2), ([REVENUE], 9), ([REVENUE, quiet], 0):
            await group.start([SHOP | {"expire_after": "20s", "metric": metrics}])
            for _ in range(steps):
                buy(group, range(5), time.time() + 1)
                await group.wait(4)
            await group.wait(0 if steps else 10)
            await group.stop()
        return group.latest()

    assert [each["n"] for each in experiment(story).values()] == [60, 60]


def test_the_checks_start_afresh_with_the_experiment(experiment):
    async def story(group):
        await group.start([SHOP | {"lateness": "10s", "metric": [REVENUE]}])
        assign(group, range(10), time.time())
        events = [{"user": "ann", "amount": 2, "at": time.time(), "id": j} for j in range(1200)]
        send(group, "tracks", events)
        await group.wait(4)
        group.observe("shop/a/revenue", {"command": "delete"})
        await group.wait(40)
        assign(group, range(100), time.time())
        buy(group, range(100), time.time() + 1)
        await group.wait(5)
        return group.latest()["shop/a/revenue"], group.log.values(STAGE_NAMES.units_changelog)

    update, stored = experiment(story)
    assert (update["n"], update["unassigned"], update["warnings"]) == (100, 0, [])
    assert not any(b"ann" in record for record in dict(stored).values() if record)
