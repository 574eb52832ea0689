"""Fill two topics with a simulated experiment: python examples/shop.py [BROKER]

shop.assignments says who was shown which checkout. shop.events has their visits and orders, which
do not name it. B truly earns 12% more for a user, and has as many refunds.
"""

import json
import random
import sys
import time
from datetime import UTC, datetime

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

ASSIGNMENTS, EVENTS, USERS, DAY = "shop.assignments", "shop.events", 30_000, 86_400

broker = sys.argv[1] if sys.argv[1:] else "127.0.0.1:9092"
settings = {"bootstrap.servers": broker, "log_level": 3}  # a new broker draws harmless warnings
admin = AdminClient(settings)
for made in admin.create_topics([NewTopic(ASSIGNMENTS, 6), NewTopic(EVENTS, 6)]).values():
    made.result()
producer = Producer(settings | {"enable.idempotence": True, "queue.buffering.max.messages": 0})

rng, now, events = random.Random(0), int(time.time()), []
for user in range(USERS):
    variant, entry = rng.choice(["control", "B"]), rng.uniform(14, 21) * DAY
    events.append((entry, user, ASSIGNMENTS, {"experiment": "checkout", "variant": variant}))
    chance, habit = rng.uniform(0.1, 0.6), rng.lognormvariate(0, 0.5)
    for _ in range(round(rng.gammavariate(2, 3))):
        moment = rng.uniform(0, 28) * DAY
        events.append((moment, user, EVENTS, {"type": "visit"}))
        if rng.random() < chance:
            amount = habit * rng.gammavariate(4, 11.2 if variant == "B" and moment > entry else 10)
            events.append((moment, user, EVENTS, {"type": "order", "amount": round(amount, 2)}))
            if rng.random() < 0.15:
                events.append((moment, user, EVENTS, {"type": "refund"}))
events.sort(key=lambda event: event[0])
for number, (moment, user, topic, event) in enumerate(events):
    event |= {"user": {"id": user}, "id": f"m{number}"}
    event["time"] = datetime.fromtimestamp(now - 28 * DAY + round(moment), UTC).isoformat()
    producer.produce(
        topic, json.dumps(event), str(user), timestamp=1000 * now - len(events) + number
    )
producer.flush()
