"""`streamci fit` on the flights file, and on ten times that."""

import subprocess
import sys
import time
from pathlib import Path

import orjson

from agents.study.tables import flights
from benchmarks.report import table

# A child's resource usage would count this process's memory too, so it reports its own.
_FIT = """
import sys
from agents.cli import main
main(sys.argv[1:])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def fit_flights(folder: Path) -> None:
    header, body = flights().to_csv(index=False).split("\n", 1)
    file, rows = folder / "flights.csv", []
    flags = "--target arr_delay --features dep_delay,distance,air_time --key carrier --json"
    for copies in (1, 10):
        file.write_text(f"{header}\n{body * copies}")
        start = time.perf_counter()
        command = [sys.executable, "-c", _FIT, "fit", str(file), *flags.split()]
        *updates, peak = subprocess.run(
            command, capture_output=True, check=True
        ).stdout.splitlines()
        seconds = time.perf_counter() - start
        assert sum(orjson.loads(update)["n"] for update in updates) == copies * 327_346
        rows.append([f"{file.stat().st_size >> 20} MiB", f"{seconds:.1f}", int(peak) >> 10])
    table("`fit` on the flights file, once and ten times", ["file", "seconds", "peak MiB"], rows)
