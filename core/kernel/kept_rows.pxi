# The exact fit: the quadratic of past rows plus the true loss of the kept rows.

# Logistic and Poisson fits have no minimum while the classes are separated. This much precision a
# column's spread keeps the point of expansion finite; `diagnose` steps out of its pull again.
cdef double PRIOR = 0.1


@cython.final
cdef class Fit:
    """The kept rows, centred, and their derivatives at the estimate."""

    cdef Newton model
    cdef Scratch memory
    cdef int count, size, stride
    cdef double* rows
    cdef double* targets
    cdef double* weights
    cdef double* predictors
    cdef double* bandwidths
    cdef double* moves     # of the predictors along `step`
    cdef double* stakes    # how much the fit leans on the row, or -1 if it is well known
    cdef double* folding   # whether the row is folded at this close
    cdef double* scoring   # whether its score goes to V at this close
    cdef double* hessian   # of everything, with the prior
    cdef double* inverse
    cdef double* gradient
    cdef double* prior
    cdef double* step
    cdef double* pull      # the change in the quadratic's gradient along `step`

    def __init__(self, Newton model):
        cdef int i, j, count = model.kept_count, stride = model.stride
        self.model, self.count, self.size, self.stride = model, count, model.size, stride
        self.memory = scratch((count + 3 * stride + 3) * stride + 8 * count)
        self.hessian = self.memory.data
        self.inverse = self.hessian + stride * stride
        self.prior = self.inverse + stride * stride
        self.gradient = self.prior + stride * stride
        self.step, self.pull = self.gradient + stride, self.gradient + 2 * stride
        self.rows = self.gradient + 3 * stride
        self.targets = self.row(count)
        self.weights, self.predictors = self.targets + count, self.targets + 2 * count
        self.bandwidths, self.moves = self.targets + 3 * count, self.targets + 4 * count
        self.folding, self.scoring = self.targets + 5 * count, self.targets + 6 * count
        self.stakes = self.targets + 7 * count
        for i in range(count):
            self.targets[i] = model.kept_row(i)[0] - model.counts.y_shift
            self.weights[i] = fabs(model.kept_row(i)[1])
            self.row(i)[0] = 1
            for j in range(1, self.size):
                self.row(i)[j] = model.kept_row(i)[j + 1] - model.centre[j]
            self.predictors[i] = dot(self.row(i), model.estimate, self.size)
            self.bandwidths[i] = model.counts.bandwidth + fabs(self.predictors[i] - self.targets[i])
            if model.loss.kind == POISSON:  # a prediction from far away could overflow
                self.bandwidths[i] = log1p(self.targets[i]) + 8

    cdef inline double* row(self, int i) noexcept:
        return self.rows + i * self.stride

    cdef inline Derivatives at(self, int i, double move) noexcept:
        cdef Derivatives at = differentiate(
            self.model.loss, self.predictors[i] + move, self.targets[i], self.bandwidths[i]
        )
        return Derivatives(self.weights[i] * at.slope, self.weights[i] * at.curvature)

    cdef int solve(self, bint choose_bandwidth) except -1:
        """Move the model's estimate to the minimum, by Newton's method."""
        cdef Newton model = self.model
        cdef bint settled = True
        cdef double gain, length
        cdef int iteration
        for iteration in range(100):
            gain = self.aim()
            length = self.search(gain) if self.count and model.loss.kind != LINEAR else 1
            add_scaled(model.estimate, self.step, length, self.size)
            add_scaled(model.gradient, self.pull, length, self.size)
            add_scaled(model.lag, self.pull, length, self.size)
            add_scaled(self.predictors, self.moves, length, self.count)
            if not self.count or model.loss.kind == LINEAR or not isfinite(gain):
                break
            if model.loss.kind != QUANTILE:
                if self.lift() and gain < 1e-6 * model.mean_weight():
                    break
            elif iteration and settled and gain < 1e-2 * model.mean_weight() * model.counts.bandwidth:
                break
            else:
                settled = self.narrow(choose_bandwidth)

    cdef double aim(self) except? -1:
        """Find the Newton step, and return the fall in the loss's slope along it."""
        cdef Newton model = self.model
        cdef OuterSum hessian = outer_sum(self.hessian, self.size, self.stride)
        cdef Derivatives at
        cdef int i
        copy(self.hessian, model.hessian, self.stride * self.stride)
        copy(self.gradient, model.gradient, self.size)
        for i in range(self.count):
            at = self.at(i, 0)
            add_scaled(self.gradient, self.row(i), at.slope, self.size)
            hessian.add(self.row(i), at.curvature)
        hessian.flush()
        if model.loss.kind == LOGISTIC or model.loss.kind == POISSON:
            self.add_prior()
        invert(self.hessian, model.centre, model.first, self.size, self.stride, self.inverse, NULL)
        multiply(self.step, self.inverse, self.gradient, self.size, self.stride)
        scale(self.step, -1, self.size)
        multiply(self.pull, model.hessian, self.step, self.size, self.stride)
        for i in range(self.count):
            self.moves[i] = dot(self.row(i), self.step, self.size)
        return -dot(self.gradient, self.step, self.size)

    cdef void add_prior(self) noexcept:
        """A tenth of an average row's information on the slopes, and more on a rare category's."""
        cdef Newton model = self.model
        cdef double strength = PRIOR * model.mean_weight(), total = self.hessian[0]
        cdef double* mean = self.step
        cdef double* row
        cdef int j, stride = self.stride
        mirror(self.hessian, self.size, stride)
        for j in range(self.size):
            mean[j] = 0 if model.first else self.hessian[j] / total
        for j in range(self.size):
            row = self.prior + j * stride
            clear(row, self.size)
            add_scaled(row, self.hessian + j * stride, strength / total, self.size)
            add_scaled(row, mean, -0.9 * strength * mean[j], self.size)
            row[j] += 0.1 * strength * model.gap(j) * model.gap(j)
            self.gradient[j] += dot(row, model.estimate, self.size)
        add_scaled(self.hessian, self.prior, 1, stride * stride)

    cdef double search(self, double gain) noexcept:
        """A length for the step that stops at or before the minimum along it."""
        cdef double start = dot(self.model.gradient, self.step, self.size)
        cdef double bend = dot(self.pull, self.step, self.size)
        cdef double slope, length = 1
        cdef int i, attempt
        bend += self.model.leverage(self.prior, self.step)
        start += dot(self.model.work, self.model.estimate, self.size)
        for attempt in range(200):
            slope = start + length * bend
            for i in range(self.count):
                slope += self.at(i, length * self.moves[i]).slope * self.moves[i]
            if slope <= 1e-3 * gain:
                return length
            # First where the slope's chord crosses zero, then ever further back.
            length *= min(0.5 if attempt else 0.95, gain / (gain + slope) if slope < 9 * gain else 0.1)
        return 0

    cdef bint lift(self) noexcept:
        """Raise the Poisson rows' parabolas out of the way. True once no row is on one."""
        cdef bint settled = True
        cdef int i
        for i in range(self.count if self.model.loss.kind == POISSON else 0):
            if self.predictors[i] > self.bandwidths[i]:
                self.bandwidths[i] += 2
                settled = False
        return settled

    cdef bint narrow(self, bint choose_bandwidth) noexcept:
        """Bring the quantile kernels towards their right widths. True once they are there."""
        cdef Newton model = self.model
        cdef double wanted, density = 0, mass = 0
        cdef bint settled = True
        cdef int i
        if choose_bandwidth:
            for i in range(self.count):
                density += self.at(i, 0).curvature
                mass += self.weights[i]
            wanted = kernel_share(model) * mass / density
            settled = fabs(wanted / model.counts.bandwidth - 1) < 0.1
            set_bandwidth(model, max(wanted, model.counts.bandwidth / 3))
        for i in range(self.count):
            wanted = model.bandwidth_at(model.leverage(self.inverse, self.row(i)) * self.hessian[0])
            settled &= self.bandwidths[i] < 3 * wanted
            self.bandwidths[i] = max(wanted, self.bandwidths[i] / 3)
        return settled


cdef double kernel_share(Newton model) noexcept:
    """Bandwidth times density. Hall and Sheather's n^(-1/3) rule, fitted to the logistic kernel."""
    cdef double spread = model.loss.quantile * (1 - model.loss.quantile)
    cdef double rows = min(model.counts.n, 2 / (model.growth - 1))
    cdef double share = <double>model.settings.kernel_constant / cbrt(rows)
    # The fit passes through about as many rows as it has coefficients; the kernel must hold more.
    return min(max(share, model.size / rows), 0.6 * spread)


cdef void set_bandwidth(Newton model, double bandwidth) noexcept:
    """Tied targets would shrink it for ever, so it stops short of the predictions' rounding."""
    cdef double least = 1e-12 * (fabs(model.counts.y_shift) + fabs(model.estimate[0])) + 1e-50
    model.counts.bandwidth = bandwidth if bandwidth > least else least
