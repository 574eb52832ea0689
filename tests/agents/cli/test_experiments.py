import csv
import json
import random

import pandas as pd
import pytest

from tests.experiments import BY_PRODUCT, METRICS, SHOP, START, as_toml, baskets, check, history

REVENUE = {"name": "revenue", "topic": "tracks", "sum": "amount"}


@pytest.fixture
def fit(run, tmp_path):
    def fit(assignments, tracks, *flags, form="jsonl", **changes):
        (tmp_path / "config").write_text(as_toml(SHOP | changes))
        files = [f"{name}={tmp_path / name}.{form}" for name in ("assignments", "tracks")]
        for file, events in zip(files, (assignments, tracks), strict=True):
            write(events, file.partition("=")[2], form)
        status, out, errors = run(
            "fit", "--config", tmp_path / "config", *files, *flags or ["--json"]
        )
        if flags:
            return out + errors
        assert status == 0, errors
        return {each["key"]: each for each in map(json.loads, out.splitlines())}

    return fit


def write(events, path, form):
    if form == "jsonl":
        with open(path, "w") as file:  # noqa: PTH123
            file.writelines(f"{json.dumps(each)}\n" for each in events)
        return
    table = pd.DataFrame(events).astype({"user": float})  # as pandas has ids after a gap
    table["at"] = pd.to_datetime(table["at"], unit="s", utc=True)
    table.to_parquet(path) if form == "parquet" else table.to_csv(path, index=False)


def arms(count, share=0.5, seed=0, first=0, at=START, names=("control", "B")):
    rng = random.Random(seed)
    return [
        {"experiment": "a", "user": user, "variant": names[rng.random() < share], "at": at + user}
        for user in range(first, first + count)
    ]


def orders(assignments, chance, seed=1):
    rng = random.Random(seed)
    bought = (each for each in assignments if rng.random() < chance(each))
    return [each | {"amount": rng.gammavariate(4, 10), "id": "order"} for each in bought]


def codes(update):
    return [each["code"] for each in update["warnings"]]


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet"])
def test_files_give_what_the_contract_says(fit, form):
    events = history(seed=len(form))
    updates = fit(*events, form=form)
    check(updates, *events)
    assert len(updates) == 2 * len(METRICS)
    assert {each["status"] for each in updates.values()} == {"ok"}


def test_the_table_and_the_spreadsheet(fit):
    shown = fit(*history(1), "--strict")
    assert "shop/a/revenue: of the users, control has" in shown and "repeats were dropped" in shown
    rows = csv.DictReader(fit(*history(1), "--csv").splitlines())
    assert next(rows)["key"] == "shop/a/basket"


def test_the_edges_of_the_time_limits(fit):
    at = 1_790_000_000_123
    users = [each | {"at": at} for each in arms(40)]
    steps = {-1: 1, 0: 2, 86_399_999: 4, 86_400_000: 8}
    tracks = [
        {"user": 0, "amount": amount, "at": at + step, "id": step} for step, amount in steps.items()
    ]
    (update,) = fit(users, tracks, metric=[REVENUE | {"within": "1d"}]).values()
    base, effect = (each["estimate"] for each in update["coefficients"])
    assert 40 * base + update["arms"][1]["n"] * effect == pytest.approx(2 + 4)


def test_a_ramp_needs_no_setting_and_wrong_clocks_do_not_hide_it(fit):
    """Early users have had longer to buy, and few of them are in B."""
    users = arms(10_000, 0.1) + arms(10_000, 0.5, first=10_000)
    strays = [
        e | {"at": random.Random(e["user"]).uniform(2e8, 4e9)} for e in arms(300, first=10**5)
    ]
    tracks = orders(users, lambda each: 0.6 if each["user"] < 10_000 else 0.2)
    shares = {"control": 0.5, "B": 0.5}
    (update,) = fit(users + strays, tracks, metric=[REVENUE], shares=shares).values()
    (lift,) = update["lift"]
    assert lift["lower"] < 0 < lift["upper"] < 0.12
    assert not update["warnings"]


def test_the_checks_of_the_arms(fit):
    users = arms(20_000, 0.47)
    users += [each | {"variant": "b", "at": START + 10**6} for each in users[:300]]
    tracks = orders(users, lambda _: 0.3)
    (update,) = fit(users, tracks, metric=[REVENUE], shares={"control": 1, "B": 1}).values()
    assert codes(update) == ["shares_mismatch", "several_arms"]
    assert "300 of 20,000 users" in update["warnings"][1]["text"]
    (update,) = fit(users, tracks, metric=[REVENUE], control="Control").values()
    assert {each["status"] for each in update["lift"]} == {"unidentified"}
    assert "never occurs" in update["warnings"][-1]["text"]


def test_variants_that_are_true_and_false_and_no_named_control(fit):
    users = arms(400, names=(False, True))
    tracks = orders(users, lambda _: 0.5)
    for changes in {"control": False}, {"control": ""}:
        (update,) = fit(users, tracks, metric=[REVENUE], **changes).values()
        assert [each["level"] for each in update["arms"]] == ["false", "true"]


def test_an_undecided_gate_says_how_many_more_users_it_needs(fit):
    """The same users, many times over, keep the lift as it is."""
    users = arms(2000)
    tracks = orders(users, lambda each: 0.33 if each["variant"] == "B" else 0.3)
    metric = [REVENUE | {"gate": {"worse": "lower"}}]

    def gate(times):
        copies = (
            [e | {"user": f"{e['user']} {j}"} for j in range(times) for e in own]
            for own in (users, tracks)
        )
        return fit(*copies, metric=metric)["shop/a/revenue"]["gate"]

    reason = gate(1)["reason"]
    growth = 1 + float(reason.split("about ")[1].split()[0].replace(",", "")) / 2000
    assert 2 < growth < 40, reason
    assert gate(int(0.8 * growth))["verdict"] == "undecided"
    assert gate(int(1.2 * growth) + 1)["verdict"] in ("pass", "fail")


def test_a_variant_that_is_an_id_is_named_as_such(fit):
    users = [each | {"variant": f"v{each['user']}"} for each in arms(100)]
    (update,) = fit(users, orders(users, lambda _: 1), metric=[REVENUE]).values()
    assert update["n"] == 20 and "Is its variant an ID?" in str(update["warnings"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"unit": "usr"}, "shop: There is no column 'usr' for unit. Did you mean 'user'?"),
        ({"varient": "v"}, "no setting 'varient' (did you mean 'variant'?)"),
        ({"metric": []}, "give it a metric"),
        ({"name": "a/b"}, "name must be text with no /"),
        ({"metric": [{"name": "m"}]}, "in [[experiment.metric]] 1, give its sum"),
        ({"metric": [REVENUE | {"sum": "a +"}]}, "1, in sum,"),
        ({"metric": [REVENUE | {"cap": 0}]}, "cap must be a number above 0"),
        ({"metric": [REVENUE | {"within": 7}]}, 'within must be a length of time, like "7d"'),
        ({"metric": [REVENUE | {"gate": {"worse": "down"}}]}, "worse must be"),
        ({"metric": [REVENUE, REVENUE]}, "also named 'shop/revenue'"),
        ({"metric": [REVENUE | {"topic": "other"}]}, "No experiment reads a topic 'tracks'"),
        ({"metric": [REVENUE, REVENUE | {"name": "o", "topic": "o"}]}, "as o=FILE"),
        ({"where": "variant == 'C'"}, "shop: No row could be used"),
    ],
)
def test_mistakes_are_named(fit, changes, words):
    users = arms(50)
    assert words in fit(users, orders(users, lambda _: 1), "--json", form="csv", **changes)


@pytest.mark.parametrize("has_own_ids", [False, True])
def test_an_element_is_a_repeat_by_its_own_id_or_with_its_whole_message(fit, has_own_ids):
    events = baskets(100)
    for event in events if has_own_ids else ():
        event["cart"] = [each | {"id": id} for each, id in zip(event["cart"], "abac", strict=True)]
    update = fit(arms(100), events + events[:30], metric=[BY_PRODUCT])["shop/a/revenue"]
    base, effect = (each["estimate"] for each in update["coefficients"])
    total = 100 * base + update["arms"][1]["n"] * effect
    assert total == pytest.approx(100 * (10 if has_own_ids else 20) + sum(range(100)))


@pytest.mark.parametrize("form", ["jsonl", "csv"])
@pytest.mark.parametrize("ones", [(1, 1.0), ("1", "1.0")])
def test_the_variants_1_and_1_point_0_are_one_or_are_doubted(fit, form, ones):
    assignments = [
        each
        for first, one in zip((0, 200), ones, strict=True)
        for each in arms(200, first=first, names=("control", one))
    ]
    tracks = orders(assignments, lambda _: 0.5)
    (update,) = fit(assignments, tracks, form=form, metric=[REVENUE]).values()
    assert (len(update["arms"]), codes(update)) in ((2, []), (3, ["doubtful_levels"]))


@pytest.mark.parametrize("form", ["--csv", "--json"])
def test_a_comparison_is_within_each_metric_and_keeps_the_warnings(fit, form):
    users = [e | {"experiment": e["user"] % 5} for e in arms(5000, share=0.3)]
    metrics, tracks = (
        [REVENUE, REVENUE | {"name": "orders", "sum": 1}],
        orders(users, lambda _: 0.5),
    )
    given = {"metric": metrics, "shares": {"control": 0.5, "B": 0.5}}
    out = fit(users, tracks, form, "--compare", "intercept", "--against", "fleet", **given)
    assert "shop/orders: 0 of 5 keys differ" in out and "shop/revenue: 0 of 5 keys differ" in out
    for text in out, fit(users, tracks, "--csv", **given):
        assert text.count("and 9 more: warning, shares_mismatch") == 1


def test_a_gate_does_not_pass_against_a_control_that_is_a_guess(fit, monkeypatch):
    monkeypatch.delitem(SHOP, "control")
    users = arms(2000, names=("B", "C"))
    tracks = orders(users, lambda each: 0.2 if each["variant"] == "B" else 0.8)
    metric = REVENUE | {"gate": {"worse": "lower", "margin": 0}}
    (update,) = fit(users, tracks, metric=[metric]).values()
    assert (update["gate"]["verdict"], codes(update)) == ("undecided", ["doubtful_levels"])


def test_a_flag_for_a_models_columns_is_refused_and_the_table_tells_of_strangers(fit):
    users, tracks = arms(100), orders(arms(200), lambda _: 1)
    assert "not both" in fit(users, tracks, "--where", "amount > 9", metric=[REVENUE])
    assert "50% of the metric's events are of users" in fit(
        users, tracks, "--strict", metric=[REVENUE]
    )
