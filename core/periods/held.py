"""What a model with periods remembers of the rows that it has folded.

They are a quadratic in the coefficients and in the baselines of the periods that are still open.
When a period closes, its baseline is profiled out by a Schur complement, which is exact for linear
loss. The first entry of each closed sum is then for the periods' mean baseline.
"""

import numpy as np

from core.arrays import Flags, Floats
from core.periods.rows import BUCKET, ONE, E, Expansion, Y, by_period, mean_of
from core.settings import Settings

GROUPS = 64  # These are the clusters' buckets, or else the periods are dealt among them.
_SQUARES = "meat", "open_meats", "group_shares"


class Held:
    def __init__(self, settings: Settings, size: int):
        self.settings, self.size = settings, size
        self._is_clustered = settings.covariance == "cluster"
        self.arrays: dict[str, Floats] = {
            name: np.zeros(shape) for name, shape in self.shapes(0).items()
        }

    def shapes(self, periods: int) -> dict[str, tuple[int, ...]]:
        """Every axis of the length `size` is by column, from the constant on."""
        size, groups = self.size, GROUPS if self._is_clustered else 1
        closed = dict.fromkeys(("slopes", "gradient", "trials", "events", "lean"), (size,))
        return {
            **closed,
            **dict.fromkeys(("hessian", "meat", "gram"), (size, size)),
            **dict.fromkeys(("group_scores", "group_shares"), (GROUPS, size)),
            # These are the count of closed periods, and the sums of their exposures, of their
            # baselines by exposure, of their curvatures, and of their baselines by curvature.
            "totals": (5,),
            **dict.fromkeys(("open_ids", "open_uses", "open_baselines"), (periods,)),
            "open_exposures": (periods,),
            **dict.fromkeys(("open_hessians", "open_meats"), (periods, size, size)),
            # By group: the gradient, the Hessian's first row, and its diagonal.
            "open_groups": (periods, groups, 3, size),
        }

    def __getitem__(self, name: str) -> Floats:
        return self.arrays[name]

    @property
    def open_gradients(self) -> Floats:
        return np.asarray(self["open_groups"][:, :, 0].sum(axis=1))

    def recoded(self, turn: Floats) -> "Held":
        """A copy with the columns that this matrix gives, which must keep the constant as it is."""
        other = Held(self.settings, len(turn))
        for name, array in self.arrays.items():
            if name in ("hessian", "meat", "gram", "open_hessians", "open_meats"):
                array = np.einsum(
                    "...jk,lk->...jl", np.einsum("jk,...kl->...jl", turn, array), turn
                )
            elif name == "slopes":  # The predictions stay as they are.
                array = (
                    np.asarray(np.linalg.lstsq(turn.T, array)[0], float)
                    if len(turn) <= self.size
                    else np.pad(array, (0, len(turn) - self.size))
                )
            elif name == "group_shares":
                array = np.einsum("jk,gk->gj", turn**2, array)
            elif name in ("gradient", "trials", "events", "lean", "group_scores", "open_groups"):
                array = np.einsum("jk,...k->...j", turn, array)
            other.arrays[name] = np.array(array)
        return other

    def forget(self, factor: float) -> None:
        """Multiply every row's weight. The count of periods fades as that of the rows does."""
        for name in self.arrays.keys() - {"slopes", "open_ids", "open_uses", "open_baselines"}:
            self.arrays[name] = self[name] * factor ** (2 if name in _SQUARES else 1)
        self["totals"][0] /= factor**0.5

    def open(self, ids: Floats, baselines: Floats) -> None:
        new = {name: np.zeros(shape) for name, shape in self.shapes(len(ids)).items()}
        new["open_ids"], new["open_baselines"] = ids, baselines
        for name in (name for name in new if name.startswith("open_")):
            self.arrays[name] = np.concatenate([self[name], new[name]])

    def keep_open(self, chosen: Flags) -> None:
        for name in (name for name in self.arrays if name.startswith("open_")):
            self.arrays[name] = self[name][chosen]

    def move(self, baselines: Floats, slopes: Floats) -> None:
        """Expand about another point. A group's share of a move of the slopes is its share of H."""
        step, hessians, groups = slopes - self["slopes"], self["open_hessians"], self["open_groups"]
        self["gradient"][1:] += np.einsum("jk,k", self["hessian"], step)[1:]
        self["totals"][2] += np.einsum("k,k", self["lean"], step)
        shares = groups[:, :, 1, :1] / np.maximum(hessians[:, None, 0, :1], 1e-300)
        changes = shares * np.einsum("pjk,k->pj", hessians, step)[:, None]
        changes[:, :, 0] = np.einsum("pgk,k->pg", groups[:, :, 1], step)
        groups[:, :, 0] += (
            changes + groups[:, :, 1] * (baselines - self["open_baselines"])[:, None, None]
        )
        self.arrays |= {"open_baselines": baselines, "slopes": slopes}

    def fold(self, rows: Floats, places: np.ndarray, expansion: Expansion) -> None:
        Z, count = rows[:, ONE:], len(self["open_ids"])
        _, slopes, curvatures, squares = expansion
        for place in np.unique(places):
            own = places == place
            for name, weights in ("open_hessians", curvatures), ("open_meats", squares):
                self[name][place] += np.einsum("ij,ik->jk", Z[own], weights[own, None] * Z[own])
        if self.settings.quantile:  # The kernel's few rows would count its degrees of freedom.
            own_shares = rows[:, E] * (curvatures.sum() / max(rows[:, E].sum(), 1e-300))
        else:
            own_shares = curvatures
        parts = np.stack(
            [slopes[:, None] * Z, curvatures[:, None] * Z, own_shares[:, None] * Z * Z], 1
        )
        groups = self["open_groups"].shape[1]
        cells = places * groups + rows[:, BUCKET].astype(int)
        self["open_groups"][:] += by_period(cells, count * groups, parts).reshape(
            self["open_groups"].shape
        )
        self["open_exposures"][:] += np.bincount(places, rows[:, E], count)
        self["trials"][:] += np.einsum("i,ij", rows[:, E], Z)
        self["events"][:] += np.einsum("i,ij", rows[:, Y], Z)

    def close(self, chosen: Flags) -> None:
        for place in np.flatnonzero(chosen):
            self._close(int(place))
        self.keep_open(~chosen)

    def _close(self, place: int) -> None:
        hessian, meat = self["open_hessians"][place], self["open_meats"][place]
        scores, sums, squares = self["open_groups"][place].swapaxes(0, 1)
        curvature, exposure = hessian[0, 0], self["open_exposures"][place]
        if not curvature > 0:
            return
        step, centre = -scores[:, 0].sum() / curvature, hessian[0] / curvature
        mean, slope = mean_of(self.settings, self["open_baselines"][place])
        turn = np.eye(self.size)
        turn[:, 0] -= centre
        turn[0, 0] = exposure * slope / curvature
        scores = np.einsum("jk,gk->gj", turn, scores + step * sums)
        self["hessian"][1:, 1:] += (hessian - np.outer(centre, hessian[0]))[1:, 1:]
        self["gradient"][1:] += scores.sum(axis=0)[1:]
        self["gram"][:] += hessian
        if self.settings.quantile and meat[0, 0] > 0:  # Its slopes do not go with the features.
            self["meat"][1:, 1:] += (meat - np.outer(meat[0], meat[0]) / meat[0, 0])[1:, 1:]
            self["meat"][0, 0] += turn[0, 0] ** 2 * meat[0, 0]
        else:
            self["meat"][:] += np.einsum("jk,lk", np.einsum("jk,kl", turn, meat), turn)
        shares = np.abs(squares - 2 * centre * sums + centre**2 * sums[:, :1])
        shares[:, 0] = turn[0, 0] ** 2 * squares[:, 0]
        groups = slice(None) if self._is_clustered else [int(self["open_ids"][place] % GROUPS)]
        self["group_scores"][groups] += scores
        self["group_shares"][groups] += shares
        self["lean"][1:] -= exposure * slope * centre[1:]
        mean = mean + slope * step
        self["totals"][:] += 1, exposure, exposure * mean, curvature, curvature * mean
