"""One cell as people write it: a number with either decimal mark, a yes or no, or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np
import orjson

from core.arrays import Floats

# A float is a fraction from a format that has types: no decimal mark applies to it.
Cell = str | float

MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL", "\\N"}
# Among words these could be levels: "None", or "Na" for sodium.
MISSING_NUMBER = {word.lower() for word in MISSING} | {"none", "-", "?", "."}
AS_NAN: dict[Cell, Cell] = dict.fromkeys(MISSING, math.nan)
AS_NULL: dict[Cell, Cell] = dict.fromkeys(MISSING, "null")

LABELS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
# As a feature's values these are categories, since F may be female and N north.
TARGET_PAIRS = [
    pair.split("/")
    for pair in (
        *("t/f", "y/n", "j/n", "on/off", "ja/nein", "oui/non", "sí/no", "si/no", "sim/não"),
        *("wahr/falsch", "vrai/faux", "verdadero/falso", "vero/falso", "verdadeiro/falso"),
    )
]
ANSWERS = set(LABELS).union(*TARGET_PAIRS)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian style: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}}"
    fraction = rf"[{decimal}]\d"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:{fraction}*)?|{fraction}+)(?:[eE][-+]?\d+)?")


THOUSANDS = {".": ",", ",": "."}
PATTERNS = {mark: _pattern(mark, thousands) for mark, thousands in THOUSANDS.items()}
PLAIN = re.compile(r" *[-+]?\d+[.,]?\d* *")
TYPOGRAPHY = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
ACCOUNTING_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
# How an export keeps Excel from changing a value.
FORMULA = re.compile(r'="([^"]*)"')
# ISO 4217, less ALL, CUP and TOP. Not every three capitals are money: SKU 12 is a level.
CODES = (
    "AED AFN AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTC BTN BWP "
    "BYN BZD CAD CDF CHF CLP CNH CNY COP CRC CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP "
    "GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS "
    "KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR "
    "MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RMB RON RSD RUB "
    "RWF SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SYP SZL THB TJS TMT TND TRY TTD TWD TZS "
    "UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XOF XPF YER ZAR ZMW ZWG"
)
NAMES = (
    r"(?i:usd|eur|gbp|chf|euros?|ksh) [Kk]r\.? S?Fr\.? Rs\.? Rp RM TL Ft Kč zł lei S/\.? "
    "\u0440\u0443\u0431[.]? грн лв[.]? 円 元 원"
)
SIGN = r"[A-Z]{0,3}[$¢£¥฿\u20a0-\u20c0]"
RAND = r"R(?=\s?\d[\d\s,]*[.,]\d\d$)"  # only with cents, as R2 is a level
UNIT = "|".join(["%", SIGN, RAND, *CODES.split(), *NAMES.split()])
WITH_UNIT = re.compile(rf"([-+(]?) *({UNIT}) *(.+)|(.*[-\d.)]) *({UNIT})([-)]?)")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in MISSING_NUMBER


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str) and PLAIN.fullmatch(cell):
        return True
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_outcome(cell: Cell) -> bool:
    """Whether a target's column could hold it."""
    return is_number(cell) or str(cell).strip().lower() in ANSWERS


def unwrap(cell: str) -> str:
    cell = cell.strip()
    return formula[1] if cell[:1] == "=" and (formula := FORMULA.fullmatch(cell)) else cell


def parse(cell: Cell, mark: str) -> float | None:
    """The cell's finite value when `mark` is the decimal mark, if it has one."""
    return measure(cell, mark)[0]


def measure(cell: Cell, mark: str) -> tuple[float | None, str]:
    """The cell's value as `parse` gives it, and the currency or percent sign beside it."""
    unit = ""
    if isinstance(cell, str):
        if not (match := PATTERNS[mark].fullmatch(cell)):
            digits, unit = _tidy(cell)
            if not (match := PATTERNS[mark].fullmatch(digits)):
                return None, ""
        cell = float((match[0].replace(match[1], "") if match[1] else match[0]).replace(",", "."))
    return (cell, unit) if math.isfinite(cell) else (None, "")


def _tidy(cell: str) -> tuple[str, str]:
    if not cell.isascii():
        # Superscripts would become digits, and 10² read as 102.
        if any(unicodedata.category(character) == "No" for character in cell):
            return "", ""
        cell = unicodedata.normalize("NFKC", cell).translate(TYPOGRAPHY)
    cell, unit = unwrap(cell), ""
    if found := WITH_UNIT.fullmatch(cell):
        before, unit, after = found.groups()[:3] if found[2] else found.groups()[3:]
        # Accountants write zero as a dash, and 12 whole francs as 12.-
        cell = re.sub(r"^-+$|(?<=\d[.,])-+$", "0", before + after)
    if cell.endswith((")", "-")) and (negative := ACCOUNTING_NEGATIVE.fullmatch(cell)):
        cell = "-" + (negative[1] or negative[2]).strip()
    return cell, unit


def joined(cells: Sequence[Any]) -> str:
    """The text of all cells, to search at once."""
    try:
        return "\n".join(cells)  # several times faster than filtering first
    except TypeError:
        return "\n".join([cell for cell in cells if isinstance(cell, str)])


def plain_values(cells: list[Cell], mark: str) -> Floats | None:
    """Read quickly if all cells are bare numbers or missing, which is NaN; otherwise give None."""
    if mark == ".":
        # A JSON parser reads a whole column in half the time that float() takes.
        for texts in (cells, map(AS_NULL.get, cells, cells)):
            with suppress(TypeError, ValueError):
                text = ",".join(cast(Iterable[str], texts)).encode()
                if not text.translate(None, b"0123456789+-.eE,nul"):
                    values = orjson.loads(b"[%b]" % text)
                    if len(values) == len(cells):
                        return np.fromiter(values, float, len(values))
    if any(map(joined(cells).__contains__, ("_", THOUSANDS[mark]))):  # float() would take 1_0
        return None
    try:
        return np.fromiter(map(float, map(AS_NAN.get, cells, cells)), float)
    except ValueError:
        return None


def evidence(cells: Iterable[Cell]) -> tuple[dict[str, str], list[str]]:
    """A cell to prove each decimal mark in use, and the cells that either mark could read."""
    proofs: dict[str, str] = {}
    doubtful = []
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point, comma = parse(cell, "."), parse(cell, ",")
            if (point is None) != (comma is None):
                proofs.setdefault("," if point is None else ".", cell)
            elif point != comma:
                doubtful.append(cell)
    return proofs, doubtful
