"""Reports a key against other reference levels than those that its columns were coded with.

Which level has no column is a matter of bookkeeping: the other coding spans the same model. So a
reference that is set later needs no reset, and one that turns out to be a stray can give way.
"""

import math
import sys
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from core import Model, Result
from core.sandwich import Recoding
from streamci.block.messages import Refusal
from streamci.keys.features import Features, Product
from streamci.keys.state import KeyState
from streamci.mapping.levels import is_stray, likeliest_control

Pairs = tuple[tuple[str, str], ...]  # Each is a category and one of its levels.
_ROUNDING = 1e-6  # A count under forgetting is a float, and the reference's is a difference.


def rebased(state: KeyState) -> tuple[Features, Result]:
    """The features and the result as they are reported. The key must have an estimator."""
    model, features = state.estimator, state.features
    assert model and features
    if not (features.reference_levels and isinstance(model, Model) and model.n):
        return features, model.result()
    rows, changed, unused = model._rows_by_column(), [], []
    for name, coded in features.reference_levels.items():
        counts = features.rows_by_level(name, rows)
        level = _reference(state, name, coded, counts)
        is_unused = counts.get(coded, 1) < _ROUNDING
        # With missing = "zero", the reference's rows include those that have no level at all.
        if level != coded and (
            is_unused or not features.sparse or name not in state.config.reference
        ):
            changed.append((name, level))
            unused += [(name, coded)] * is_unused
    if changed and model.settings.diagonal:
        return features, model._withheld_result("unidentified") if unused else model.result()
    if changed and (found := _recoding(features, tuple(changed), tuple(unused))):
        return found[0], model._recoded_result(found[1])
    return features, model.result()


def rows_by_level(state: KeyState) -> dict[str, dict[str, float]]:
    """The rows of each level, for each category whose levels the key can count."""
    model, features = state.estimator, state.features
    if not (features and features.reference_levels and isinstance(model, Model) and model.n):
        return {}
    rows = model._rows_by_column()
    found = {name: features.rows_by_level(name, rows) for name in features.reference_levels}
    return {name: counts for name, counts in found.items() if math.inf not in counts.values()}


def _reference(state: KeyState, name: str, coded: str, counts: dict[str, float]) -> str:
    """The config's if the key has it, or else the model's, unless that is a stray here."""
    if (given := state.config.reference.get(name)) is not None:
        return given if given in counts else coded
    level, most = (state.references or {}).get(name, coded), max(counts.values())
    if level not in counts:
        level = coded
    if state.config.gate and name == state.config.lift:
        # A canary's share goes from none to all, and another reference would invert the verdict.
        return likeliest_control([level, *counts])
    if is_stray(counts[level], most) or counts[level] < _ROUNDING:
        others = sorted(
            e for e in counts if counts[e] >= _ROUNDING and not is_stray(counts[e], most)
        )
        return likeliest_control(others or [level])
    return level


@lru_cache(maxsize=256)
def _recoding(
    features: Features, changed: Pairs, unused: Pairs
) -> tuple[Features, Recoding] | None:
    """None if the other coding is another model, as it can be when a product lacks its margins."""
    references = features.reference_levels | dict(changed)
    values = [
        (name, level)
        for name, place in features.columns.items()
        for level in ([None] if isinstance(place, int) else features.all_levels(name))
    ]
    try:
        blank = replace(features.emptied(), references=references)
        live = blank._with_columns(tuple(e for e in values if e not in unused), sys.maxsize)
        whole = live._with_columns(unused, sys.maxsize)
    except Refusal:
        return None
    sums = [
        [_in_terms_of(features, each) for each in one.products_by_column]
        for one in (features, whole)
    ]
    terms = list({term: None for columns in sums for column in columns for term in column})
    old, new = (np.array([[column.get(e, 0.0) for e in terms] for column in each]) for each in sums)
    matrix = np.linalg.lstsq(old.T, new.T, rcond=None)[0].T.round()
    if len(old) != len(new) or (matrix @ old != new).any() or abs(np.linalg.det(matrix)) < 0.5:
        return None
    indicators = [all(level is not None for _, level in each) for each in whole.products_by_column]
    return live, Recoding(matrix, indicators, live.width + 1)


def _in_terms_of(features: Features, column: Product) -> dict[frozenset[object], float]:
    """A column as a sum of products, in which a reference level is 1 less all the other levels."""
    factors: list[list[tuple[object, int]]] = []
    for name, level in column:
        if level is not None and level == features.reference_levels.get(name):
            factors.append([(None, 1), *(((name, e), -1) for e in features.levels_of(name))])
        else:
            factors.append([((name, level), 1)])
    found: defaultdict[frozenset[object], float] = defaultdict(float)
    for chosen in product(*factors):
        found[frozenset(each for each, _ in chosen if each)] += math.prod(e for _, e in chosen)
    return found
