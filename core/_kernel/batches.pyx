"""The end of a batch: step, fold the kept rows that are ready, and score."""

from libc.math cimport floor, sqrt
from libc.stdlib cimport qsort

from core._kernel.algebra cimport (
    OuterSum, Scratch, add_scaled, clear, copy, mirror, outer_sum, scale, scratch
)
from core._kernel.basis cimport NEARLY_COLLINEAR, choose_centre, recentre, straighten
from core._kernel.fit cimport Fit
from core._kernel.rows cimport Rows
from core._kernel.scores cimport LARGEST_SHARE, full_batch, score_batch
from core._kernel.summary cimport Counts

cdef double SHORTEST_BATCH = 8
# A shear can uncover another, as with the powers of a year.
cdef int MOST_SHEARS = 5


cdef int close_batch(Summary model, Loss loss, Buckets buckets, bint fold_all) except -1:
    cdef Counts* counts = model.counts
    if not counts.batch_limit:
        choose_centre(model)
    loss.is_reading = fold_all
    loss.begin_close(1 / counts.boost)
    if buckets is not None and counts.boost != 1:
        buckets.forget(1 / counts.boost)
    forget(model, loss)
    add_scaled(model.hessian, model.batch_hessian, 1, model.stride * model.stride)
    add_scaled(model.gradient, model.batch_gradient, 1, model.size)
    counts.mass += counts.batch_mass
    recentre(model)

    cdef Fit fit = start_fit(model, loss)
    cdef double curvature = model.hessian[0]
    fit.solve()
    if buckets is not None and curvature > 0:
        buckets.follow(fit.moved, model.hessian[0] / curvature)

    cdef Scratch scoring = scratch(fit.rows.count)
    choose_rows(fit, scoring.data, fold_all)
    fold(fit, scoring.data)
    if buckets is not None:
        buckets.absorb(fit.rows)
    model.refresh()
    loss.refresh()
    loss.end_close()
    cdef double share = score_batch(fit, scoring.data)

    # Batches are shorter while some prediction's information grows fast.
    cdef double limit = LARGEST_SHARE * (counts.n - counts.batch_start) / share
    counts.batch_limit = max(SHORTEST_BATCH, floor(min(limit, full_batch(counts.n))))
    counts.batch_start, counts.batch_rows, counts.batch_mass = counts.n, 0, 0
    clear(model.batch_gradient, model.size)
    clear(model.batch_hessian, model.stride * model.stride)


cdef void forget(Summary model, Loss loss) noexcept:
    """Rescale all weights so that the newest row's is its own again."""
    cdef double factor = 1 / model.counts.boost
    cdef int i, area = model.stride * model.stride
    if factor == 1:
        return
    scale(model.hessian, factor, area)
    scale(model.batch_hessian, factor, area)
    scale(model.scores, factor * factor, area)
    scale(model.gradient, factor, model.size)
    scale(model.batch_gradient, factor, model.size)
    scale(model.noise, factor, model.size)
    scale(model.nonzero, sqrt(factor), model.size)
    for i in range(model.kept_count):
        model.kept_row(i).weight *= factor
    loss.influence.forget(factor)
    model.counts.mass *= factor
    model.counts.batch_mass *= factor
    model.counts.boost = 1


cdef Fit start_fit(Summary model, Loss loss):
    cdef Fit fit = Fit(model, loss)
    for _ in range(MOST_SHEARS if model.counts.n > model.size else 0):
        if not (fit.pivots.weakest < NEARLY_COLLINEAR and straighten(model, fit.hessian)):
            break
        fit = Fit(model, loss)
    return fit


cdef int choose_rows(Fit fit, double* scoring, bint fold_all) except -1:
    """Fold the kept rows that are now well known, and more if the rest would crowd out new ones."""
    cdef Summary model = fit.model
    cdef Loss loss = fit.loss
    cdef Rows rows = fit.rows
    cdef int i
    if not fold_all:
        loss.find_leverages(rows, fit.inverse)
        loss.assess(rows)
        for i in range(rows.count):
            rows.doubts[i] *= rows.leverages[i]
            rows.priorities[i] = -1 if rows.doubts[i] <= 1 else loss.priority(rows, i)
        model.counts.admission = admission(rows, loss)
    for i in range(rows.count):
        rows.folding[i] = fold_all or not rows.priorities[i] > model.counts.admission
        scoring[i] = rows.folding[i] or (rows.doubts[i] <= loss.scoring_doubt and not model.plug_in)
        scoring[i] *= not model.kept_row(i).scored
    if not loss.kept_when_crowded:  # a row that is folded unfitted would spoil the scores
        model.counts.admission = -1


cdef double admission(Rows rows, Loss loss) except? -2:
    """The priority at or below which rows are folded."""
    cdef Scratch ranked = scratch(rows.count)
    cdef int i, doubtful = 0
    for i in range(rows.count):
        if rows.priorities[i] >= 0:
            ranked.data[doubtful] = rows.priorities[i]
            doubtful += 1
    if 2 * doubtful <= loss.kept_limit:
        return -1
    qsort(ranked.data, doubtful, sizeof(double), compare)
    return ranked.data[doubtful - loss.kept_when_crowded - 1]


cdef int compare(const void* a, const void* b) noexcept nogil:
    cdef double left = (<const double*>a)[0], right = (<const double*>b)[0]
    return (left > right) - (left < right)


cdef int fold(Fit fit, const double* scoring) except -1:
    """Replace the chosen rows by their expansions about the estimate."""
    cdef Summary model = fit.model
    cdef Rows rows = fit.rows
    cdef OuterSum hessian = outer_sum(model.hessian, model.size, model.stride)
    cdef int i, width = model.kept_width()
    fit.loss.absorb(rows)
    model.kept_count = 0
    for i in range(rows.count):
        if rows.folding[i]:
            hessian.add(rows.row(i), rows.curvatures[i])
            add_scaled(model.gradient, rows.row(i), rows.slopes[i], model.size)
            model.counts.mass += rows.weights[i]
            continue
        model.kept_row(i).scored += scoring[i]
        if model.kept_count < i:
            copy(model.kept + model.kept_count * width, model.kept + i * width, width)
        model.kept_count += 1
    hessian.flush()
    mirror(model.hessian, model.size, model.stride)
