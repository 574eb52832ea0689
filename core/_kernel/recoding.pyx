"""Gives a copy of a `newton` model other columns, so that it can be read against another level.

The new columns are `matrix` times the old ones, with the constant first. Estimates, covariances and
counts carry over exactly. The tallies that judge each coefficient cannot, so a new coefficient takes
the worst of those of the old ones in it. The copy is only read, so BLAS may be used here.
"""

import numpy as np

cimport cython

from core._kernel.scores cimport LARGEST_SHARE
from core._kernel.summary cimport Bread

# Taking one sum of squares from another leaves this share of them in doubt.
cdef double CANCELLATION = 1e-13
# An old coefficient with this many times the new one's variance tells mostly of the old reference.
cdef double DOMINATED = 4


@cython.final
cdef class Recoding:
    def __init__(self, Summary model, matrix, indicators):
        """`indicators` says which of the new columns hold only 0 and 1."""
        self.model, self.matrix, self.indicators = model, matrix, indicators
        self.mixes = np.linalg.inv(matrix).T.round()
        self.parts = list(map(np.flatnonzero, self.mixes))

    cdef object vector(self, double* numbers):
        cdef double[::1] view = <double[: self.model.size]>numbers
        return np.asarray(view)

    cdef object square(self, double* numbers):
        cdef double[:, ::1] view = <double[: self.model.size, : self.model.stride]>numbers
        return np.asarray(view)[:, : self.model.size]

    cdef object variances(self, const double* inverse):
        cdef Bread bread = self.model.bread(inverse)
        return self.vector(bread.variances).copy()

    cdef int recount(self, double* counts) except -1:
        """A count by column adds up as the columns do, as no row has two levels of a category."""
        view = self.vector(counts)
        view[:] = np.maximum(self.matrix @ view, 0)

    cdef int move_model(self) except -1:
        cdef Summary model = self.model
        model.refresh()
        before = self.variances(model.capped)
        self.change_basis()
        self.recount(model.nonzero)
        model.refresh()
        after = self.variances(model.capped)
        for view in (self.vector(model.concentration), self.vector(model.unseen)):
            old = view.copy()
            for j, parts in enumerate(self.parts):
                # Batches are cut so that none holds more than this share of any prediction.
                is_dominated = (before[parts] > DOMINATED * after[j]) & (after[j] > 0)
                view[j] = np.minimum(old[parts], np.where(is_dominated, LARGEST_SHARE, 1)).max()

    cdef int change_basis(self) except -1:
        """A column that stays as it is keeps its shear, and the centre stays the same point."""
        cdef Summary model = self.model
        cdef int i, k
        identity, shear = np.eye(model.size), self.square(model.shear)
        kept = self.matrix * (np.count_nonzero(self.matrix, axis=1) == 1)[:, None]
        unsheared = np.linalg.inv(identity + shear)
        shear[:] = np.tril(kept @ shear @ kept.T, -1)
        turn, centre = (identity + shear) @ self.matrix @ unsheared, self.vector(model.centre)
        centre[0] = 1
        centre[:] = turn @ centre
        centre[0], turn[1:, 0] = 0, 0

        noise, squares = self.vector(model.noise), self.square(model.hessian).diagonal()
        is_mix = np.count_nonzero(turn, axis=1) > 1
        noise[:] = turn**2 @ noise + is_mix * CANCELLATION * (turn**2 @ squares)
        view = self.vector(model.estimate)
        view[:] = np.linalg.solve(turn.T, view)
        for k in range(model.gradient_count):
            view = self.vector(model.gradients[k])
            view[:] = turn @ view
        for k in range(model.claimed.matrices):
            view = self.square(model.matrix(k))
            view[:] = turn @ (np.tril(view) + np.tril(view, -1).T) @ turn.T
        for i in range(model.kept_count):
            view = np.asarray(<double[: model.size - 1]>model.kept_row(i).features)
            view[:] = self.matrix[1:, 0] + self.matrix[1:, 1:] @ view

    cdef int move_influence(self, Influence influence, const double* inverse) except -1:
        """For a level against the reference, the powers follow from the two levels' shares."""
        cdef Summary model = self.model
        views = [self.vector(influence.squares), self.vector(influence.cubes)]
        views.append(self.vector(influence.fourths))
        old, variances = np.abs(views), self.variances(inverse)
        leans = np.sign(self.mixes @ (views[1] / np.maximum(views[0], 1e-300)))
        hessian, plain = self.square(model.hessian), self.variances(model.inverse)
        own = hessian[0] + self.vector(model.centre) * hessian[0, 0]
        for j, parts in enumerate(self.parts):
            known = parts[old[0, parts] > 0]
            ratios = (old[:, known] / old[0, known]).max(axis=1) if len(known) else np.ones(3)
            ratios[1] *= leans[j]
            if len(parts) > 1 and self.indicators[j] and own[j] * plain[j] > 1:
                share = 1 / (own[j] * plain[j])
                ratios = 1, 1 - 2 * share, 1 - 3 * share * (1 - share)
            squares = 1 / variances[j] if variances[j] > 0 else 0
            if len(parts) == 1:
                squares = old[0, parts[0]]
            for view, ratio in zip(views, ratios):
                view[j] = squares * ratio

    cdef int move_columns(self, Columns columns) except -1:
        """A column for the old reference is zero, or else what the column that it is part of is."""
        source, is_mix = self.matrix.argmax(axis=1), np.count_nonzero(self.matrix, axis=1) > 1
        low, high = self.vector(columns.low), self.vector(columns.high)
        varied = self.vector(columns.varied)
        low[:], high[:], varied[:] = low[source], high[source], varied[source]
        varied[is_mix & (low != high) & (low * high != 0)] = 1
        low[is_mix], high[is_mix] = np.minimum(low[is_mix], 0), np.maximum(high[is_mix], 0)

    cdef int move_drift(self, Drift drift, const double* inverse) except -1:
        cdef double distance = drift.distance.squares
        lags, squares = self.vector(drift.lags), self.vector(drift.squares)
        old_lags, old_squares = lags.copy(), squares.copy()
        drift.adopt(drift.lag, inverse)
        drift.distance.squares = distance
        for j, parts in enumerate(self.parts):
            if len(parts) == 1:
                lags[j], squares[j] = self.mixes[j] @ old_lags, old_squares[parts[0]]
            else:
                squares[j] = max(squares[j], old_squares[parts].max())
