"""An experiment's events on the log in memory, and what its keys then say."""

import random

from tests.experiments import SHOP, START
from tests.memory.group import STAGE_NAMES

REVENUE = {"name": "revenue", "topic": "tracks", "sum": "amount"}
SMALL = SHOP | {"metric": [REVENUE, REVENUE | {"name": "orders", "sum": 1}]}


def send(group, topic, events, rng=random):
    count = len(group.log.topics[topic])
    for start in range(0, len(events), 50):
        group.send(topic, rng.randrange(count), events[start : start + 50])


def assign(group, users, at=START, key="a"):
    events = [{"user": u, "variant": ("control", "B")[u % 2], "at": at} for u in users]
    send(group, "assignments", [each | {"experiment": key} for each in events])


def buy(group, users, at=START + 1, amount=lambda user: 1 + user % 7, **more):
    events = [{"user": u, "amount": amount(u), "at": at, "id": f"{u} {at}"} for u in users]
    send(group, "tracks", [each | more for each in events])


def stored_users(group):
    records = dict(group.log.values(STAGE_NAMES.units_changelog))
    return {key: record for key, record in records.items() if record and key < b"\xfe"}


def codes(update):
    return [each["code"] for each in update["warnings"]]


def total(update):
    base, effect = (each["estimate"] for each in update["coefficients"])
    control, other = (each["n"] for each in update["arms"])
    return round(base * control + (base + effect) * other, 6)
