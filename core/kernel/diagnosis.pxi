# Reading a `newton` model whose batch is closed: estimates, variances, and whether to trust them.

cdef double FEWEST_ROWS = 20
cdef double FEWEST_EVENTS = 10
cdef double FEWEST_DEGREES = 4
# How far, in log odds or log rate, the estimate may be from where its rows were expanded.
cdef double LARGEST_LAG = 0.5


cdef tuple diagnose(Newton model):
    """The fields of core.result.Reading, for the coefficients in the user's units."""
    cdef int j, size = model.size, stride = model.stride, first = model.first
    cdef Scratch memory = scratch((stride + 1) * stride)
    cdef double* unit_variance = memory.data
    cdef double* bread = unit_variance + stride
    table = np.empty((6, size))
    cdef double[:, ::1] view = table
    cdef double* estimate = &view[0, 0]
    cdef double* variance = &view[1, 0]
    cdef double* inflation = &view[2, 0]
    cdef double* degrees = &view[3, 0]
    cdef double* information = &view[4, 0]
    cdef double* status = &view[5, 0]
    cdef double capped, rounding = fabs(model.estimate[0])
    fill_bread(model, model.inverse, bread, unit_variance)
    mirror(model.scores, size, stride)
    for j in range(1, size):
        rounding += fabs(model.estimate[j]) * sqrt(model.hessian[j * stride + j] / model.hessian[0])
    rounding *= 1e-15
    for j in range(first, size):
        # One more Newton step, free of the prior, and of the last step's rounding.
        estimate[j] = model.estimate[j] - dot(bread + j * stride, model.gradient, size)
        capped = model.capped[j * stride + j]
        if j == 0:
            estimate[0] += dot(model.origin + 1, model.estimate + 1, size - 1)
            estimate[0] += model.counts.y_shift
            capped = model.leverage(model.capped, model.origin)
        inflation[j] = 1 if model.plug_in else 1 / max(0.01, 1 - model.unseen[j])
        variance[j] = inflation[j] * max(0.0, model.leverage(model.scores, bread + j * stride))
        variance[j] += rounding * rounding * unit_variance[j] * model.hessian[0]
        degrees[j] = 1 / model.concentration[j] - 1
        information[j] = 1 / unit_variance[j]
        if not isfinite(estimate[j] + variance[j] + model.hessian[0]):
            status[j] = DIVERGED
        elif not capped <= 2 * unit_variance[j]:
            status[j] = UNIDENTIFIED
        elif model.counts.tie_rate > 0.4:
            status[j] = TIED
        elif has_degrees(model, j, degrees[j]) and has_support(model, j):
            status[j] = OK
        else:
            status[j] = TOO_FEW_ROWS
        if model.plug_in:
            degrees[j] = model.counts.n - model.rank
        if model.loss.kind == LOGISTIC:  # few doubtful outcomes leave the Hessian itself unsure
            degrees[j] = 1 / (1 / degrees[j] + model.mean_weight() / (2 * model.hessian[0]))
    if model.loss.kind != LINEAR:
        flag_runaways(model, bread, unit_variance, variance, status)
    return table[:, first:], model.export(bread, first), model.export(model.scores, first)


cdef bint has_degrees(Newton model, int j, double degrees) noexcept:
    """Least squares can do with fewer, as when one row far out outweighs the rest: that row's
    residual is still seen in full, and Student's t makes the interval as wide as it should be.
    """
    cdef bint exact = model.loss.kind == LINEAR and not model.plug_in and model.counts.n >= 100
    return degrees >= FEWEST_DEGREES or (exact and model.unseen[j] < 0.25)


cdef bint has_support(Newton model, int j) noexcept:
    cdef double rows = model.nonzero[j], events = rows
    if model.loss.kind == LOGISTIC:
        events = min(model.events[j], rows - model.events[j])
    elif model.loss.kind == POISSON:
        events = model.events[j]
    elif model.loss.kind == QUANTILE:
        events = rows * min(model.loss.quantile, 1 - model.loss.quantile)
    return rows >= FEWEST_ROWS and events >= FEWEST_EVENTS


cdef void flag_runaways(
    Newton model, const double* bread, const double* unit_variance, const double* variance,
    double* status,
) noexcept:
    """The quadratic is right only near the points where its rows were expanded.

    On steady data the estimate closes in on them. Under separation it stays about one unit ahead
    for ever, and after a large change in the data it is far from them too.
    """
    cdef int j, k, verdict, size = model.size, stride = model.stride
    cdef double lag, spread, link, unit = 1
    if model.loss.kind == QUANTILE:
        unit = model.hessian[0] / model.counts.mass
        unit /= model.loss.quantile * (1 - model.loss.quantile)
    add_scaled(model.lag, model.gradient, -1, size)
    for j in range(model.first, size):
        if status[j] == UNIDENTIFIED and j:
            continue
        lag = dot(bread + j * stride, model.lag, size)
        spread = model.gap(j) or sqrt(3 / (unit_variance[j] * model.hessian[0]))
        if j == 0:  # judged at the centre of the data
            lag, spread = model.lag[0] / model.hessian[0], 1
        if not fabs(lag) * spread * unit > LARGEST_LAG:
            continue
        if model.loss.kind != QUANTILE and lag * model.estimate[j] > 0:
            verdict = SEPARATED
        else:
            verdict = DIVERGED if j == 0 or lag * lag > 9 * variance[j] else TOO_FEW_ROWS
        if model.nonzero[j] < FEWEST_ROWS:
            verdict = TOO_FEW_ROWS
        for k in range(model.first, size):
            # A category takes along only what moves with it; any other column takes everything.
            link = bread[k * stride + j] * bread[k * stride + j]
            if status[k] in (OK, TOO_FEW_ROWS) and (
                not model.gap(j) or link > 0.25 * unit_variance[j] * unit_variance[k]
            ):
                status[k] = verdict
