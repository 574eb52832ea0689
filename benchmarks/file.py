"""`streamci fit` on the flights file, on ten times that, and on a file of many keys."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import orjson
import pandas as pd

from benchmarks.report import table
from benchmarks.rows import FEATURES, Rows
from streamci.study.tables import flights

# A child's resource usage would count this process's memory too, so it reports its own.
_FIT = """
import sys
from streamci.cli import main
main(sys.argv[1:])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def measure(folder: Path) -> None:
    file, lines = folder / "rows.csv", []
    header, body = flights().to_csv(index=False).split("\n", 1)
    flags = "--target arr_delay --features dep_delay,distance,air_time --key carrier --json"
    for copies in (1, 10):
        file.write_text(f"{header}\n{body * copies}")
        output, figures = _fit(file, flags)
        assert sum(orjson.loads(update)["n"] for update in output) == copies * 327_346
        lines.append([f"flights, times {copies}", *figures])

    rows, keys = Rows(1), 200_000
    frame = pd.DataFrame(rows.X[:, 0], columns=FEATURES)
    frame.assign(y=rows.y, key=np.arange(len(frame)) % keys).to_csv(file, index=False)
    output, figures = _fit(file, "--target y --key key --json")
    assert [orjson.loads(update)["n"] for update in output] == [5] * keys
    lines.append(["200,000 keys of 5 rows, as JSON", *figures])
    output, figures = _fit(file, "--target y --key key")
    assert sum(b"intercept" in line for line in output) == keys
    lines.append(["the same, as a table", *figures])
    table("`fit`", ["file", "MiB", "seconds", "peak MiB"], lines)


def _fit(file: Path, flags: str) -> tuple[list[bytes], list[object]]:
    start, command = time.perf_counter(), [sys.executable, "-c", _FIT, "fit", file, *flags.split()]
    *output, peak = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    return output, [
        file.stat().st_size >> 20,
        f"{time.perf_counter() - start:.1f}",
        int(peak) >> 10,
    ]
