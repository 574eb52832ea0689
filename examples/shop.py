"""Fill the topic shop.events with a simulated experiment: python examples/shop.py [BROKER]

Each user keeps one variant and comes back, some of them often. B truly earns 10% more for a visit.
"""

import json
import random
import sys
import time

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

TOPIC, VISITS, USERS = "shop.events", 200_000, 20_000

broker = sys.argv[1] if sys.argv[1:] else "127.0.0.1:9092"
settings = {"bootstrap.servers": broker, "log_level": 3}  # a new broker draws harmless warnings
admin = AdminClient(settings)
admin.create_topics([NewTopic(TOPIC, 6)])[TOPIC].result()
producer = Producer(settings | {"enable.idempotence": True, "queue.buffering.max.messages": 0})

rng, now = random.Random(0), int(time.time() * 1000)
users = [
    (number, rng.choice(["control", "B"]), rng.uniform(0.02, 0.3), rng.random() < 0.02)
    for number in range(USERS)
]
activity = [rng.lognormvariate(0, 1) for _ in users]
for step, (number, variant, chance, is_bot) in enumerate(rng.choices(users, activity, k=VISITS)):
    common = {"experiment": "checkout", "variant": variant, "user": {"id": number, "bot": is_bot}}
    events = [{"type": "visit"}]
    if rng.random() < chance and not is_bot:
        amount = rng.gammavariate(4, 11 if variant == "B" else 10)
        events.append({"type": "purchase", "amount": round(amount, 2)})
    for at, event in enumerate(events, now - 2 * (VISITS - step)):
        producer.produce(TOPIC, json.dumps(event | common), str(number), timestamp=at)
producer.flush()
