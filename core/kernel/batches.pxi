# The end of a batch: step, and fold in the kept rows that are ready.


cdef int close_batch(Newton model, bint fold_all) except -1:
    cdef NewtonCounts* counts = model.counts
    cdef int size = model.size, stride = model.stride
    cdef bint mostly_kept = not counts.batch_limit or model.kept_count >= model.kept_limit
    cdef Scratch memory = scratch(stride)
    cdef double* moved = memory.data
    if not counts.batch_limit:
        choose_origin(model)
    forget(model)
    add_scaled(model.hessian, model.batch_hessian, 1, stride * stride)
    add_scaled(model.gradient, model.batch_gradient, 1, size)
    counts.mass += counts.batch_mass
    recentre(model)
    if model.loss.kind == QUANTILE and counts.batch_rows:
        adapt_bandwidth(model)

    cdef Fit fit = Fit(model)
    add_scaled(moved, model.estimate, -1, size)
    fit.solve(mostly_kept)
    add_scaled(moved, model.estimate, 1, size)

    choose_rows(model, fit, fold_all)
    fold(model, fit)
    model.refresh()
    cdef double share = Scoring(model, fit).add_batch(moved)

    # Batches are shorter while some coefficient's information grows fast.
    cdef double limit = LARGEST_SHARE * (counts.n - counts.batch_start) / share
    counts.batch_limit = max(8.0, floor(min(limit, full_batch(counts.n))))
    counts.batch_start, counts.batch_rows, counts.batch_mass = counts.n, 0, 0
    clear(model.batch_gradient, size)
    clear(model.batch_hessian, stride * stride)


cdef inline double full_batch(double n) noexcept:
    """The length at row n of batches that start at (m/2)^2.5."""
    return 1.25 * pow(n, 0.6)


cdef void choose_origin(Newton model) noexcept:
    """Centre on a median of three rows: exact for a constant column, and deaf to one outlier."""
    cdef double* a = model.kept_row(0)
    cdef double* b = model.kept_row(model.kept_count // 2)
    cdef double* c = model.kept_row(model.kept_count - 1)
    cdef double spread = 0
    cdef int j
    if model.kept_count and not model.first:
        for j in range(1, model.size):
            model.centre[j] = median(a[j + 1], b[j + 1], c[j + 1])
        if model.loss.kind == LINEAR or model.loss.kind == QUANTILE:
            model.counts.y_shift = median(a[0], b[0], c[0])
    if model.loss.kind == QUANTILE:
        for j in range(model.kept_count):
            spread += fabs(model.kept_row(j)[0] - model.counts.y_shift) / model.kept_count
        set_bandwidth(model, spread)


cdef inline double median(double a, double b, double c) noexcept:
    return max(min(a, b), min(max(a, b), c))


cdef void forget(Newton model) noexcept:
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
    scale(model.lag, factor, model.size)
    for i in range(model.kept_count):
        model.kept_row(i)[1] *= factor
    model.counts.mass *= factor
    model.counts.batch_mass *= factor
    model.counts.boost = 1


cdef void recentre(Newton model) noexcept:
    """Move the centre to the columns' means, so that a trending column keeps its precision."""
    cdef int j, k, stride = model.stride
    cdef double* move = model.work
    cdef double* matrix
    clear(move, model.size)
    if not model.first and model.hessian[0] > 0:
        for j in range(1, model.size):
            move[j] = model.centre[j] + model.hessian[j * stride] / model.hessian[0]
            move[j] -= model.centre[j]
            model.centre[j] += move[j]
    model.estimate[0] += dot(move, model.estimate, model.size)
    add_scaled(model.gradient, move, -model.gradient[0], model.size)
    add_scaled(model.batch_gradient, move, -model.batch_gradient[0], model.size)
    add_scaled(model.lag, move, -model.lag[0], model.size)
    for k in range(model.matrices):
        matrix = model.matrix(k)
        mirror(matrix, model.size, stride)
        for j in range(1, model.size):
            add_scaled(matrix + j * stride, matrix, -move[j], j + 1)
            add_scaled(matrix + j * stride, move, -matrix[j * stride], j + 1)
        mirror(matrix, model.size, stride)


cdef void adapt_bandwidth(Newton model) noexcept:
    """Steer the kernel towards holding its share of the rows, gently after a short batch."""
    cdef NewtonCounts* counts = model.counts
    cdef double density = model.batch_hessian[0] / counts.batch_mass
    cdef double held = counts.batch_rows * density * counts.bandwidth
    cdef double wanted = counts.batch_rows * kernel_share(model)
    set_bandwidth(model, counts.bandwidth * sqrt((wanted + 1) / (held + 1)))


cdef int choose_rows(Newton model, Fit fit, bint fold_all) except -1:
    """Fold the kept rows that are now well known, and more if the rest would crowd out new ones.

    The choice must not look at a row's own target, or the folded scores would not average zero.
    """
    cdef double limit = model.least_known(TO_FOLD), doubt, cut = -1
    cdef double scoring_limit = -1 if model.plug_in else model.least_known(TO_SCORE)
    cdef double* stake = fit.stakes
    cdef int i, staying = 0
    for i in range(0 if fold_all else fit.count):
        stake[i] = fit.weights[i] * model.leverage(fit.inverse, fit.row(i))
        doubt = stake[i] * model.excess(fit.predictors[i])
        fit.scoring[i] = doubt <= scoring_limit
        if doubt <= limit:
            stake[i] = -1
        elif model.loss.kind == LOGISTIC or model.loss.kind == POISSON:
            # Rows whose outcome is all but certain matter least.
            stake[i] *= fit.at(i, 0).curvature / fit.weights[i]
        staying += stake[i] >= 0
    if 2 * staying > model.kept_limit:
        fold_all = model.loss.kind == LINEAR
        cut = np.sort(<double[:fit.count]>stake)[fit.count - model.kept_limit // 2 - 1]
    for i in range(fit.count):
        fit.folding[i] = fold_all or not stake[i] > cut
        fit.scoring[i] = (fit.scoring[i] or fit.folding[i]) and model.kept_row(i)[1] > 0


cdef int fold(Newton model, Fit fit) except -1:
    """Replace the chosen rows by their expansions about the estimate."""
    cdef OuterSum hessian = outer_sum(model.hessian, model.size, model.stride)
    cdef Derivatives at
    cdef int i
    model.kept_count = 0
    for i in range(fit.count):
        if fit.folding[i]:
            at = fit.at(i, 0)
            hessian.add(fit.row(i), at.curvature)
            add_scaled(model.gradient, fit.row(i), at.slope, model.size)
            model.counts.mass += fit.weights[i]
            if model.loss.kind == QUANTILE:
                model.watch_ties(fit.predictors[i], fit.targets[i], fit.bandwidths[i])
        else:
            if fit.scoring[i]:
                model.kept_row(i)[1] *= -1
            if model.kept_count < i:
                copy(model.kept_row(model.kept_count), model.kept_row(i), model.size + 1)
            model.kept_count += 1
    hessian.flush()
