"""python -m benchmarks [PART]..."""

import os
import platform
import sys
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy loads

from benchmarks import (
    agreement,
    estimators,
    events,
    file,
    gates,
    responsiveness,
    throughput,
    users,
    view,
)
from tests.kafka.harness import Broker

OFFLINE = {"core": estimators.compare, "file": file.measure, "agreement": agreement.measure}
ON_KAFKA = {
    "stream": throughput.against_kafka_streams,
    "shapes": throughput.shapes,
    "clusters": throughput.clusters,
    "events": events.measure,
    "users": users.against_kafka_streams,
    "many-users": users.many,
    "gates": gates.measure,
    "python": throughput.against_python,
    "growth": throughput.growth,
    "scale": throughput.scale,
    "latency": responsiveness.latency,
    "takeover": responsiveness.takeover,
    "view": view.many_keys,
}

names = sys.argv[1:] or [*OFFLINE, *ON_KAFKA]
if not set(names) <= {*OFFLINE, *ON_KAFKA}:
    sys.exit(f"{__doc__}\nThe parts are {', '.join([*OFFLINE, *ON_KAFKA])}.")
print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
with tempfile.TemporaryDirectory() as folder:
    for name in filter(OFFLINE.get, names):
        OFFLINE[name](Path(folder))
    if on_kafka := list(filter(ON_KAFKA.get, names)):
        broker = Broker(Path(folder, "kafka")).start()
        try:
            for name in on_kafka:
                ON_KAFKA[name](broker, Path(folder))
        finally:
            broker.kill()
