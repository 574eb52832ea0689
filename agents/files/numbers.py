"""Numbers as people write them, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable

# A float is a fraction from a format that has types: no decimal mark applies to it.
Cell = str | float


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian style: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}}"
    fraction = rf"[{decimal}]\d"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:{fraction}*)?|{fraction}+)(?:[eE][-+]?\d+)?")


THOUSANDS = {".": ",", ",": "."}
PATTERNS = {mark: _pattern(mark, thousands) for mark, thousands in THOUSANDS.items()}
TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'")
ACCOUNTING_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
CURRENCY = re.compile("[$€£¥₹]")


def parse(cell: Cell, mark: str) -> float | None:
    """The cell's finite value when `mark` is the decimal mark, if it has one."""
    if isinstance(cell, str):
        if not cell.isascii():
            # Superscripts would become digits, and 10² read as 102.
            if any(unicodedata.category(character) == "No" for character in cell):
                return None
            cell = unicodedata.normalize("NFKC", cell).translate(TYPOGRAPHY)
        cell = cell.strip()
        if cell.endswith((")", "-")) and (negative := ACCOUNTING_NEGATIVE.fullmatch(cell)):
            cell = "-" + (negative[1] or negative[2]).strip()
        if not (match := PATTERNS[mark].fullmatch(cell)):
            return None
        cell = float((cell.replace(match[1], "") if match[1] else cell).replace(",", "."))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        cell = CURRENCY.sub("", cell, count=1)
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def evidence(cells: Iterable[Cell]) -> tuple[dict[str, str], list[str]]:
    """A cell to prove each decimal mark in use, and the cells that either mark could read."""
    proofs: dict[str, str] = {}
    doubtful = []
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in PATTERNS if parse(cell, mark) is not None]
            if len(marks) == 1:
                proofs.setdefault(marks[0], cell)
            elif marks and parse(cell, ".") != parse(cell, ","):
                doubtful.append(cell)
    return proofs, doubtful
