"""Lists of features, and R's notation for their interactions."""

import re
from collections.abc import Container, Iterable
from contextlib import suppress
from functools import lru_cache
from itertools import accumulate, combinations

from streamci.mapping.syntax import ExpressionError, masked, parse

Term = tuple[str, ...]  # the factors of a product
_MOST_FACTORS = 8  # more would give over 256 terms
_QUOTED = re.compile(r'\s*"((?:[^"]|"")*)"\s*(?:,|$)')
_FACTOR = re.compile(r" *(_+|_*\( *\)) *")


def split(names: str | None) -> list[str]:
    """Split at each comma outside brackets and quotes. As in CSV, "a, b" is the name a, b."""
    rest, found = " ".join((names or "").splitlines()), []
    while rest:
        if quoted := _QUOTED.match(rest):
            name, rest = quoted[1].replace('""', '"'), rest[quoted.end() :]
        else:
            # A column's name may have a bracket or an apostrophe that is no syntax.
            first, *later = (comma.start() for comma in re.finditer(",|$", rest))
            later = [] if _is_closed(rest[:first]) else later
            end = next((end for end in later if _is_feature(rest[:end])), first)
            name, rest = rest[:end], rest[end + 1 :]
        found.append(name.strip())
    return [name for name in found if name]


def join(names: Iterable[str]) -> str:
    """What `split` takes apart again."""
    return ",".join('"' + name.replace('"', '""') + '"' for name in names)


def _is_closed(text: str) -> bool:
    shape = masked(text)
    return not (re.search("['\"`]", shape) or (_depths(shape) or [0])[-1])


def _is_feature(text: str) -> bool:
    with suppress(ExpressionError):
        return _is_closed(text) and all(map(parse, factors([text])))
    return False


def _depths(shape: str) -> list[int]:
    return list(accumulate((each in "([{") - (each in ")]}") for each in shape))


def expand(features: Iterable[str], exact: Container[str] = ()) -> list[Term]:
    """Each term once, those of fewer factors first. A name in `exact` is no product."""
    terms: dict[frozenset[str], Term] = {}
    for text in features:
        for term in [(text,)] if text in exact else _terms_of(text):
            terms.setdefault(frozenset(term), term)
    return sorted(terms.values(), key=len)


def factors(features: Iterable[str], exact: Container[str] = ()) -> list[str]:
    return list(dict.fromkeys(name for term in expand(features, exact) for name in term))


@lru_cache(maxsize=1024)
def _terms_of(text: str) -> list[Term]:
    """Expand a*b and a:b. With any other operator outside brackets, the text is arithmetic."""
    shape = masked(text)
    outer = "".join(
        " " if depth > (each == "(") else each
        for each, depth in zip(shape, _depths(shape), strict=True)
    )
    pieces = re.split("[*:]", outer)
    if not 1 < len(pieces) <= _MOST_FACTORS or not all(map(_FACTOR.fullmatch, pieces)):
        return [(text,)]
    groups: list[list[str]] = []
    for found in re.finditer("[^*:]+", outer):
        if not groups or outer[found.start() - 1] == "*":
            groups.append([])
        groups[-1].append(text[found.start() : found.end()].strip())
    return [
        tuple(dict.fromkeys(name for group in chosen for name in group))
        for count in range(1, len(groups) + 1)
        for chosen in combinations(groups, count)
    ]
