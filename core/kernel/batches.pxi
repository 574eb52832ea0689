# The end of a batch: step, add the batch's score to V, and fold in kept rows that are ready.

# A batch should carry no more than this share of what is known about any coefficient, which leaves
# enough of them to estimate its variance.
cdef double LARGEST_SHARE = 1 / 20.0


cdef int close_batch(Newton model, bint fold_all) except -1:
    cdef NewtonCounts* counts = model.counts
    cdef int size = model.size, stride = model.stride
    cdef bint mostly_kept = not counts.batch_limit or model.kept_count >= model.kept_limit
    cdef Scratch memory = scratch(2 * stride + model.kept_count)
    cdef double* moved = memory.data
    cdef double* score = moved + stride
    cdef double* folding = score + stride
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

    cdef OuterSum scores = outer_sum(model.scores, size, stride)
    if not model.plug_in:
        multiply(score, model.batch_hessian, moved, size, stride)  # u = g - Hb s
        add_scaled(score, model.batch_gradient, 1, size)
        scores.add(score, 1)
    choose_rows(model, fit, fold_all, folding)
    fold(model, fit, folding)
    model.refresh()
    cdef double share = share_out(model, fit, folding, scores)
    scores.flush()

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


cdef int choose_rows(Newton model, Fit fit, bint fold_all, double* folding) except -1:
    """Mark the kept rows that are now well known, and more if the rest would crowd out new ones.

    The choice must not look at a row's own target, or the folded scores would not average zero.
    """
    cdef double limit = model.least_known(), cut = -1
    cdef double* stake = fit.moves
    cdef int i, staying = 0
    for i in range(0 if fold_all else fit.count):
        stake[i] = fit.weights[i] * model.leverage(fit.inverse, fit.row(i))
        if stake[i] * model.excess(fit.predictors[i]) <= limit:
            stake[i] = -1
        elif model.loss.kind == LOGISTIC or model.loss.kind == POISSON:
            # Rows whose outcome is all but certain matter least.
            stake[i] *= fit.at(i, 0).curvature / fit.weights[i]
        staying += stake[i] >= 0
    if 2 * staying > model.kept_limit:
        fold_all = model.loss.kind == LINEAR
        cut = np.sort(<double[:fit.count]>stake)[fit.count - model.kept_limit // 2 - 1]
    for i in range(fit.count):
        folding[i] = fold_all or not stake[i] > cut


cdef int fold(Newton model, Fit fit, const double* folding) except -1:
    """Replace the marked rows by their expansions about the estimate."""
    cdef OuterSum hessian = outer_sum(model.hessian, model.size, model.stride)
    cdef Derivatives at
    cdef int i
    model.kept_count = 0
    for i in range(fit.count):
        if folding[i]:
            at = fit.at(i, 0)
            hessian.add(fit.row(i), at.curvature)
            add_scaled(model.gradient, fit.row(i), at.slope, model.size)
            model.counts.mass += fit.weights[i]
            if model.loss.kind == QUANTILE:
                model.watch_ties(fit.predictors[i], fit.targets[i], fit.bandwidths[i])
        else:
            if model.kept_count < i:
                copy(model.kept_row(model.kept_count), model.kept_row(i), model.size + 1)
            model.kept_count += 1
    hessian.flush()


cdef void fill_bread(Newton model, double* bread, double* variance) noexcept:
    """H^-1 with the intercept's row moved to the user's zero, and the diagonal that goes with it."""
    cdef int j
    copy(bread, model.inverse, model.stride * model.stride)
    for j in range(model.size):
        variance[j] = bread[j * model.stride + j]
    if not model.first:
        variance[0] = quadratic(model.inverse, model.origin, bread, model.size, model.stride)


cdef double share_out(Newton model, Fit fit, const double* folding, OuterSum scores) except? -1:
    """Add the folded rows' scores to V in small batches, and book each batch's share of what is
    known about each coefficient. Return the largest share that this close brought to any.
    """
    cdef int i, j, size = model.size, stride = model.stride
    cdef Scratch memory = scratch((stride + 7) * stride)
    cdef double* variance = memory.data
    cdef double* total = variance + stride
    cdef double* concentration = variance + 2 * stride
    cdef double* unseen = variance + 3 * stride
    cdef double* share = variance + 4 * stride
    cdef double* score = variance + 5 * stride
    cdef double* precision = variance + 6 * stride
    cdef double* bread = variance + 7 * stride
    cdef double* influence = model.work
    cdef double part, left_over, largest
    cdef Derivatives at
    # Batches guard against dependence between neighbours, and rows picked out here and there
    # have none. Summing those would only add up whatever misfit they share.
    cdef double folded = fit.count - model.kept_count
    cdef bint singly = model.plug_in or 4 * model.counts.batch_rows > folded
    # With rare events the kept rows hold most of the information, so they are cut as finely as
    # the other rows are. Coarser batches would cost degrees of freedom however long the stream.
    cdef double remembered = min(model.counts.n, 2 / (model.growth - 1))
    cdef double full_share = min(LARGEST_SHARE, full_batch(model.counts.n) / remembered)
    fill_bread(model, bread, variance)
    for j in range(size):
        precision[j] = 1 / variance[j] if variance[j] > 0 else 0
        share[j] = precision[j] * model.leverage(model.batch_hessian, bread + j * stride)
    book(share, total, concentration, unseen, size)
    for i in range(fit.count):
        if not folding[i]:
            continue
        at = fit.at(i, 0)
        left_over = 1 - at.curvature * model.leverage(model.inverse, fit.row(i))
        influence[0] = dot(bread, fit.row(i), size)
        largest = 0
        for j in range(size):
            part = at.curvature * influence[j] * influence[j] * precision[j]
            share[j] += part
            largest = max(largest, share[j])
            unseen[j] += (0 if left_over > 0.01 else part) - part * part
        if left_over > 0.01:  # the fit shrank this residual by `left_over`; give it back
            add_scaled(score, fit.row(i), at.slope / left_over, size)
        if largest >= full_share or singly:
            scores.add(score, 1)
            clear(score, size)
            book(share, total, concentration, unseen, size)
    scores.add(score, 1)
    book(share, total, concentration, unseen, size)
    cdef double typical = 1
    largest = 0
    for j in range(size):
        part = max(0.0, 1 - total[j])
        model.concentration[j] = model.concentration[j] * part * part + concentration[j]
        model.unseen[j] = model.unseen[j] * part + unseen[j]
        if precision[j] > 0:
            typical = min(typical, model.concentration[j])
        largest = max(largest, total[j])
    for j in range(size):
        if precision[j] == 0:  # once identified, it leans on these batches as the others do
            model.concentration[j], model.unseen[j] = typical, 0
    return largest


cdef void book(
    double* share, double* total, double* concentration, double* unseen, int size
) noexcept:
    """A batch with share p pulls the fit towards itself, and so hides p of its own variance."""
    cdef int j
    for j in range(size):
        total[j] += share[j]
        concentration[j] += share[j] * share[j]
        unseen[j] += share[j] * share[j]
        share[j] = 0
