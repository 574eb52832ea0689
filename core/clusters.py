"""From clusters' ids to the buckets in which a model holds their rows."""

from typing import Any

import numpy as np

from core._kernel import bucket_of
from core.arrays import Floats
from core.estimator import RowError


def buckets_of(ids: Any, rows: int) -> Floats:
    """Each row's bucket, from an id for each row or one id for them all."""
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    is_one = isinstance(ids, str | bytes) or not hasattr(ids, "__iter__")
    ids = [ids] * rows if is_one else list(ids)
    try:
        return np.fromiter(map(bucket_of, ids), float, len(ids))
    except (TypeError, ValueError, OverflowError):
        return np.array([bucket_of(_as_text(row, each)) for row, each in enumerate(ids)], float)


def _as_text(row: int, cluster: object) -> str:
    if isinstance(cluster, float) and cluster.is_integer() and abs(cluster) < 2**53:
        return str(int(cluster))  # as pandas holds the ids of a column that once had a gap
    if isinstance(cluster, str | int | np.integer) and cluster != "":
        return str(cluster)
    raise RowError(row, "cluster", f"is {cluster!r:.40}: an id must be an integer or a string")
