"""Markdown tables of medians, with the range over the rounds."""

from collections.abc import Iterable, Sequence
from statistics import median


def spread(values: Sequence[float]) -> str:
    def shown(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    return f"{shown(median(values))} ({shown(min(values))} to {shown(max(values))})"


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """Each ratio is of two measurements from the same round."""
    return spread([a / b for a, b in zip(ours, theirs, strict=True)])


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
