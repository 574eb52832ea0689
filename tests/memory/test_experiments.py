import asyncio
import random
import time
from collections import Counter

import pytest

from streamci.units.join import SPILLED
from tests.experiments import BY_PRODUCT, DAY, METRICS, SHOP, START, baskets, check, history
from tests.memory.group import NAMES, STAGE_NAMES
from tests.memory.log import Partition, Writer
from tests.memory.shop import REVENUE, SMALL, assign, buy, codes, send, stored_users, total

SEEDS = [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 40))]


@pytest.mark.parametrize("seed", SEEDS)
def test_any_history_gives_what_the_contract_says(experiment, seed):
    """The events come in pieces, while workers come and go and metrics are added and removed."""
    rng, (assignments, tracks) = random.Random(seed), history(seed)
    pieces = [("assignments", assignments[j::4]) for j in range(4)]
    pieces += [("tracks", tracks[j::5]) for j in range(5)]
    rng.shuffle(pieces)

    async def story(group):
        for topic, events in pieces:
            send(group, topic, events, rng)
            if group.workers and rng.random() < 0.5:
                await group.stop(rng.choice(list(group.workers)), gently=rng.random() < 0.3)
            if name := next((each for each in "abc" if each not in group.workers), None):
                metrics = rng.choice([SHOP["metric"], SHOP["metric"][:2], SHOP["metric"][2:]])
                await group.start([SHOP | {"metric": metrics}] * (rng.random() < 0.9), name)
            await group.wait(rng.uniform(0, 4))
        await group.stop(gently=False)
        await group.start([SHOP], *"abc"[: rng.randint(1, 3)])
        await group.settle()
        return group.latest(), group.log.events, group.log.joined

    updates, mapped, joined = experiment(story, partitions=rng.randint(1, 4))
    check(updates, assignments, tracks)
    assert len(updates) == 2 * len(METRICS)
    assert joined["shop", "counted"] == len(assignments)
    views = Counter(each["id"] for each in tracks if each["event"] == "view")
    assert mapped["shop/views", "used"] == views.total()
    assert joined["shop/views", "counted"] == len(views)
    assert joined["shop/views", "repeated"] == views.total() - len(views)


def test_unassigned_users_are_kept_only_as_long_as_before_and_lateness_need(experiment):
    config = SHOP | {"lateness": "20s", "metric": [REVENUE | {"before": "40s"}]}

    async def story(group):
        await group.start([config])
        assign(group, range(50), time.time() - 1)
        buy(group, range(100), time.time())
        await group.wait(55)
        kept = len(stored_users(group))
        await group.wait(30)
        return kept, stored_users(group), group.latest()["shop/a/revenue"]

    kept, records, update = experiment(story)
    assert kept == 100
    assert set(records) == {b"shop/%d" % user for user in range(50)}
    assert (update["n"], update["unassigned"]) == (50, 0.5)
    assert total(update) == sum(1 + user % 7 for user in range(50))


def test_what_comes_later_than_the_lateness_is_left_out_and_counted(experiment):
    async def story(group):
        await group.start([SMALL | {"lateness": "20s"}])
        assign(group, range(100), (first := time.time()) - 1)
        buy(group, range(200), first)
        await group.wait(12)
        assign(group, range(100, 150), first - 1)
        await group.wait(40)
        assign(group, range(150, 200), first - 1)  # Their purchases are forgotten.
        buy(group, range(30), first)  # These are repeats, which nothing can show any more.
        buy(group, range(10), time.time())
        await group.settle()
        return group.latest()["shop/a/orders"], group.log.joined

    update, joined = experiment(story)
    assert (update["n"], total(update), update["late"]) == (150, 160, 80)
    assert (joined["shop", "late"], joined["shop/orders", "late"]) == (50, 30)
    assert "25% of this key's assignments" in update["warnings"][0]["text"]


def test_an_outage_makes_nothing_late(experiment):
    async def story(group):
        await group.start([SMALL | {"lateness": "10s"}])
        assign(group, range(2), now := time.time())
        buy(group, range(90), now + 1)
        await group.wait(4)
        group.log.silent = {("assignments", 0), ("assignments", 1)}
        await group.wait(1)
        assign(group, range(2, 100), now)
        await group.wait(60)
        group.log.silent = set()
        await group.settle()
        return group.latest()["shop/a/orders"]

    update = experiment(story)
    assert (update["n"], total(update), update["late"]) == (100, 90, 0)


def test_a_busy_users_record_stays_small_and_their_events_go_in_time(experiment):
    async def story(group):
        await group.start([SMALL | {"lateness": "30s"}])
        events = [{"user": 1, "amount": 2, "at": START + j, "id": j} for j in range(2500)]
        send(group, "tracks", events + events[::3])
        await group.settle()
        assign(group, range(40), START + 500)
        await group.settle()
        largest = max(map(len, stored_users(group).values()))
        await group.wait(50)
        return largest, stored_users(group), group.latest()["shop/a/revenue"]

    largest, records, update = experiment(story)
    assert largest < 1500
    assert not any(SPILLED in key for key in records)
    assert total(update) == 2 * 2000
    assert "The user '1' has about 100%" in update["warnings"][0]["text"]


def test_a_wrong_unit_and_placeholders_show(experiment):
    metrics = [REVENUE | {"unit": "device"}, REVENUE | {"name": "right"}]

    async def story(group):
        await group.start([SHOP | {"metric": metrics}])
        assign(group, range(100))
        await group.settle()
        buy(group, range(100), device="d")
        nobodies = [{"user": e, "amount": 1, "at": START} for e in ("undefined", None, "", "NULL")]
        send(group, "tracks", [each | {"device": "d"} for each in 5 * nobodies])
        await group.settle()
        return group.latest(), group.dead_letters()

    updates, letters = experiment(story)
    assert (updates["shop/a/revenue"]["unassigned"], codes(updates["shop/a/revenue"])) == (
        1,
        ["never_assigned"],
    )
    assert "17% of the metric's events" in updates["shop/a/right"]["warnings"][0]["text"]
    details = Counter(each["detail"] for each in letters)
    assert (details.total(), details["user is 'undefined', which stands for no user"]) == (20, 5)


def test_a_gate_has_no_verdict_while_a_topic_is_not_read(experiment):
    gated = REVENUE | {"gate": {"worse": "lower", "margin": 0.5}}

    async def story(group):
        await group.start([SHOP | {"metric": [gated]}])
        assign(group, range(2000))
        buy(group, range(2000))
        verdicts = []
        for topic in None, "assignments", None, "tracks", None, STAGE_NAMES.units, None:
            group.log.silent = {(topic, 1)}
            assign(group, range(20))
            buy(group, range(20))
            await group.wait(45 if topic else 15)
            verdicts.append(group.latest()["shop/a/revenue"]["gate"]["verdict"])
        return verdicts

    verdicts = experiment(story)
    assert set(verdicts[::2]) == {"pass"}
    assert set(verdicts[1::2]) <= {"no_data", "undecided"}


def test_a_lost_store_of_users_is_not_passed_over(experiment):
    async def story(group):
        await group.start([SMALL])
        assign(group, range(100))
        await group.settle()
        await group.stop()
        group.log.topics[STAGE_NAMES.units_changelog] = [Partition() for _ in range(3)]
        await group.start([SMALL], "b")
        await group.settle()
        return group.latest()["shop/a/orders"]

    update = experiment(story)
    assert (update["status"], update["coefficients"]) == ("damaged", [])
    assert "new name" in update["advice"]


def test_others_messages_cannot_change_a_metric(experiment):
    async def story(group):
        await group.start([SMALL])
        assign(group, range(50))
        await group.settle()
        group.observe("shop/a/orders", {"y": 5})
        group.observe("shop/a/orders", {"command": {"users": {"model": "{}"}}})
        group.log.append(STAGE_NAMES.units, 0, b"x", b"junk")
        assign(group, range(50, 60), START + DAY)
        await group.settle()
        return group.counts(), [each["cause"] for each in group.dead_letters()], group.states()

    counts, causes, states = experiment(story)
    assert (set(counts.values()), causes) == ({60}, ["bad_key", "bad_message"])
    assert len(states) == 2


def test_the_elements_of_a_list_may_share_the_id_of_their_message(experiment):
    async def story(group):
        await group.start([SHOP | {"metric": [BY_PRODUCT]}])
        assign(group, range(100))
        send(group, "tracks", 2 * baskets(100))
        await group.settle()
        return group.latest()["shop/a/revenue"]

    assert total(experiment(story)) == 100 * 20 + sum(range(100))


def test_no_other_partition_gets_between_the_keys_and_the_users_of_a_checkpoint(
    experiment, monkeypatch
):
    """Its transaction would stay open meanwhile, and hold back what all the others have written."""
    written, plain, gaps = [], Writer.send, []

    async def noting(writer, topic, *record):
        own = [each[0] for each in writer._sent]
        if topic == STAGE_NAMES.units_changelog and topic not in own and NAMES.changelog in own:
            gaps.append(written[-1] is not writer)
        if topic in (NAMES.changelog, STAGE_NAMES.units_changelog):
            written.append(writer)
            await asyncio.sleep(0.02)  # This keeps the worker so busy that its partitions queue.
        await plain(writer, topic, *record)

    async def story(group):
        await group.start([SMALL])
        await group.settle()
        assign(group, range(100), time.time() - 1)
        for _ in range(40):
            buy(group, range(100), time.time())
            await group.wait(0.5)

    monkeypatch.setattr(Writer, "send", noting)
    experiment(story)
    assert len(gaps) > 5 and not any(gaps)
