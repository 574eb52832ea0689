"""The coverage of the shops' intervals, from the worker's metrics."""

import time
from contextlib import suppress
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families

from streamci.cli.demo.servers import PATIENCE
from streamci.cli.demo.shops import MODEL, SHOPS, TOTALS
from streamci.errors import StreamciError


def read_coverage(port: int) -> dict[str, tuple[float, float]]:
    """For each basis, the share of intervals that held and their number, once all rows are in."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        found = {
            (sample.name, sample.labels.get("basis")): sample.value
            for family in text_string_to_metric_families(_get(port, "/metrics") or "")
            for sample in family.samples
            if sample.labels.get("model") == MODEL
        }
        if found.get(("streamci_rows_total", None)) == SHOPS * TOTALS[-1]:
            return {
                each: (found["streamci_coverage", each], found["streamci_coverage_intervals", each])
                for each in ("truth", "later_data")
            }
        time.sleep(0.1)
    raise StreamciError("The worker's metrics do not show all the rows.")


def _get(port: int, path: str) -> str | None:
    with suppress(OSError):
        request = HTTPConnection("127.0.0.1", port, timeout=5)
        request.request("GET", path)
        return request.getresponse().read().decode()
    return None
