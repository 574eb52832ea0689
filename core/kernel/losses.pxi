# The losses, each as its first two derivatives in the linear predictor, and the rows they accept.

# In the order of core.settings.LOSSES.
cdef enum:
    LINEAR, LOGISTIC, POISSON, QUANTILE

cdef struct Loss:
    int kind
    double quantile

# Fourth powers of values, times squared weights, must stay far from overflow.
LARGEST_VALUE = 1e50
LARGEST_WEIGHT = 1e30


cdef inline Derivatives sigmoid(double t) noexcept:
    cdef double tail = exp(-fabs(t))
    cdef double body = 1 / (1 + tail)
    # Written without branches here and below: the processor could not predict them.
    cdef double above = 0.5 + copysign(0.5, t)
    return Derivatives((above + (1 - above) * tail) * body, tail * body * body)


cdef inline Derivatives differentiate(
    Loss loss, double predictor, double y, double bandwidth
) noexcept:
    """A bandwidth softens the loss: a logistic kernel that wide rounds off the quantile loss's
    kink, and for predictors above it the Poisson loss goes on as a parabola.
    """
    cdef Derivatives at
    cdef double sign, error = predictor - y
    if loss.kind == LINEAR:
        return Derivatives(error, 1)
    if loss.kind == LOGISTIC:
        sign = 1 - 2 * <int>(y > 0)
        at = sigmoid(sign * predictor)
        return Derivatives(sign * at.slope, at.curvature)
    if loss.kind == POISSON:
        error = max(0.0, predictor - bandwidth) if bandwidth else 0
        predictor = exp(bandwidth if error else predictor)
        return Derivatives(predictor * (1 + error) - y, predictor)
    if bandwidth == 0:
        return Derivatives((error > 0) - loss.quantile, 0)
    at = sigmoid(error / bandwidth)
    # The faint long tail shows a Newton step the way when every row is outside the kernel.
    return Derivatives(
        at.slope - loss.quantile, at.curvature / bandwidth + 1e-4 / (fabs(error) + bandwidth)
    )


def first_bad_row(int kind, const double[:, :] X, const double[:] y, const double[:] weight):
    """(row, place) of the first value that the loss cannot use, or None.

    The place is a column's number, "y" or "weight".
    """
    cdef double largest = LARGEST_VALUE, heaviest = LARGEST_WEIGHT, value
    cdef Py_ssize_t i, j, whole = X.shape[1] // 8 * 8
    for i in range(X.shape[0]):
        # A contiguous row is cleared at once by its sum of squares.
        look_ahead(X, i)
        value = INFINITY
        if X.strides[1] == sizeof(double):
            value = row_dot(&X[i, 0], &X[i, 0], whole)
        for j in range(whole if value < largest else 0, X.shape[1]):
            if not fabs(X[i, j]) <= largest:
                return i, j
        if y is not None:
            value = y[i]
            if (
                not fabs(value) <= largest
                or (kind == LOGISTIC and fabs(value) * (fabs(value) - 1) != 0)
                or (kind == POISSON and value < 0)
            ):
                return i, "y"
        if weight is not None and weight[i] != 0 and not 1 / heaviest <= weight[i] <= heaviest:
            return i, "weight"
    return None
