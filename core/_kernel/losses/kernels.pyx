"""The triangular kernels that round off the quantile loss's kink, one for each row.

The ratio of a row's leverages under the Hessian and under the rows' Gram matrix is its own
sparsity, 1 / density. A kernel's half-width is that sparsity times a share of all rows.
"""

cimport cython
from libc.math cimport cbrt, fabs, sqrt

from core._kernel.algebra cimport clip, scratch, take

# A kernel reaches over no more than this share of the tail. While a row is kept it is widened to
# hold this many rows for each that the plane passes through, up to this share of all rows.
cdef double WITHIN_TAIL = 0.8, BEYOND_FITTED = 3, WIDEST = 0.35
# Only the curvature needs a wide kernel, which would bias the slope.
cdef double NARROWING = 3
# A faint long tail shows a Newton step the way when every row is outside its kernel.
cdef double FAINT = 1e-3
cdef double NARROWEST = 1e-7  # of the typical step between targets
# Rows within this many half-widths are equally near, or those kept would be denser than the rest.
cdef double BLIND = 1.5


@cython.final
cdef class Kernels:
    def __init__(self, settings):
        self.quantile, self.spread = settings.quantile, settings.quantile * (1 - settings.quantile)
        self.hall_sheather = settings.kernel_constant

    cdef int make_room(self, int rows) except -1:
        self.memory = scratch(4 * rows)
        cdef double* memory = self.memory.data
        self.sparsities, self.cores = take(&memory, rows), take(&memory, rows)
        self.widths, self.under_hessian = take(&memory, rows), take(&memory, rows)

    cdef double measure(self, int i, double leverage) noexcept:
        """Set row i's sparsity and core, and return the half-width that it needs while kept.

        The rule is Hall and Sheather's, for as many rows as stand behind this one's prediction.
        """
        cdef Scales* scales = self.scales
        cdef double sparsity = self.under_hessian[i] / leverage if leverage > 0 else 0
        leverage *= scales.weight
        # A level with few rows borrows the others' sparsity, or its kernel would close on them.
        sparsity = max(sparsity, self.sparsity * min(1.0, leverage / self.spread))
        cdef double share = self.hall_sheather * cbrt(max(leverage / 2, 1 / scales.rows))
        share = min(share, WITHIN_TAIL * self.spread)
        self.sparsities[i] = sparsity
        self.cores[i] = max(min(share * sparsity, scales.span), self.narrowest())
        share = min(BEYOND_FITTED * leverage, WIDEST)
        return max(min(share * sparsity, scales.span), self.cores[i])

    cdef double narrowest(self) noexcept:
        return max(self.scales.rounding, NARROWEST * self.scales.typical, 1e-50)

    cdef double density(self, double error, double width) noexcept:
        error = fabs(error)
        return max(0.0, width - error) / (width * width) + FAINT * self.spread / (error + width)

    cdef void smooth(self, Rows rows, int i, double predictor) noexcept:
        """Find row i's slope and curvature."""
        cdef double error = predictor - rows.targets[i], width = self.widths[i]
        cdef double narrow = max(width / NARROWING, min(width, self.narrowest()))
        cdef double place = clip(error / narrow, -1, 1)
        rows.curvatures[i] = rows.weights[i] * self.density(error, width)
        rows.slopes[i] = rows.weights[i] * (0.5 + place * (1 - fabs(place) / 2) - self.quantile)

    cdef double nearness(self, Rows rows, int i) noexcept:
        """The prediction's standard error over the row's distance, both as shares of all rows."""
        cdef double leverage = rows.leverages[i] * self.scales.weight
        cdef double error = rows.predictors[i] - rows.targets[i], sparsity = self.sparsities[i]
        cdef double side = self.quantile if error > 0 else 1 - self.quantile
        cdef double blind = BLIND * self.cores[i] / sparsity
        cdef double distance = max(min(fabs(error) / sparsity, side), blind)
        return sqrt(leverage * (self.spread + leverage)) / distance
