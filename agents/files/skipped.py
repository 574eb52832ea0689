"""The tally of rows that were left out, and of doubts about those that were read."""

from collections import Counter

LINES_SHOWN = 5


class Skipped:
    """Counts skipped rows by cause, and keeps only the first line numbers of each."""

    def __init__(self) -> None:
        self.doubts: dict[str, str] = {}  # the first on each subject
        self._counts: Counter[str] = Counter()
        self._lines: dict[str, list[int]] = {}

    def add(self, cause: str, line: int) -> None:
        self._counts[cause] += 1
        # Rows are grouped by key on their way to a model, so they can be refused out of order.
        self._lines[cause] = sorted([*self._lines.get(cause, ()), line])[:LINES_SHOWN]

    def summary(self) -> list[str]:
        """One line for each cause, the most frequent first."""
        report = []
        for cause, count in self._counts.most_common():
            plural = "s" if count > 1 else ""
            lines = ", ".join(map(str, self._lines[cause]))
            more = ", ..." if count > LINES_SHOWN else ""
            report.append(f"{count:,} row{plural}: {cause} (line{plural} {lines}{more})")
        return report
