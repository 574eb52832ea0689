/* Included once for each vector width. Every sum receives its terms in the same order at any width
 * and for any grouping of the rows, so neither changes a bit. */

typedef double NAMED(lanes) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define lanes NAMED(lanes)
#define AT(pointer) ((lanes *)(pointer))[q]
#define EACH_VECTOR for (int q = 0; q < 8 / LANES; q++)

/* sum += factors[k * step] rows[k] for each k, over `eights` * 8 columns held in registers. */
TARGET static inline void NAMED(mix_strip)(double *sum, const double *rows, const double *factors,
                                           int step, int count, int eights, int stride) {
    lanes strip[3 * 8 / LANES];
    for (int q = 0; q < eights * 8 / LANES; q++) strip[q] = AT(sum);
    for (int k = 0; k < count; k++)
        for (int q = 0; q < eights * 8 / LANES; q++)
            strip[q] += factors[k * step] * AT(rows + k * stride);
    for (int q = 0; q < eights * 8 / LANES; q++) AT(sum) = strip[q];
}

/* The same over all columns. */
TARGET static void NAMED(mix)(double *sum, const double *rows, const double *factors, int step,
                              int count, int stride) {
    int j = 0;
    for (; j + 24 <= stride; j += 24)
        NAMED(mix_strip)(sum + j, rows + j, factors, step, count, 3, stride);
    if (j + 16 == stride) NAMED(mix_strip)(sum + j, rows + j, factors, step, count, 2, stride);
    if (j + 8 == stride) NAMED(mix_strip)(sum + j, rows + j, factors, step, count, 1, stride);
}

/* sum += left[k] right[k]' for each k, on and below the diagonal. `sum` has `stride` rows.
 * A 4 x 8 tile stays in registers while the rows pass. */
TARGET static void NAMED(add_outer)(double *sum, const double *left, const double *right,
                                    int count, int size, int stride) {
    if (size % 4 == 1) { /* tiles would do four rows' work for the last one */
        size -= 1;
        NAMED(mix)(sum + size * stride, right, left + size, stride, count, stride);
    }
    for (int i = 0; i < size; i += 4)
        for (int j = 0; j <= i; j += 8) {
            lanes tile[4][8 / LANES];
            for (int p = 0; p < 4; p++)
                EACH_VECTOR tile[p][q] = AT(sum + (i + p) * stride + j);
            for (int k = 0; k < count; k++)
                for (int p = 0; p < 4; p++)
                    EACH_VECTOR tile[p][q] += left[k * stride + i + p] * AT(right + k * stride + j);
            for (int p = 0; p < 4; p++)
                EACH_VECTOR AT(sum + (i + p) * stride + j) = tile[p][q];
        }
}

/* Goodnight's sweep of column k, but for row k itself. */
TARGET static void NAMED(eliminate)(double *matrix, int k, int size, int stride) {
    const double *row = matrix + k * stride;
    for (int i = 0; i < size; i++) {
        if (i == k) continue;
        double factor = row[i] / row[k];
        for (int j = 0; j < stride; j += 8)
            EACH_VECTOR AT(matrix + i * stride + j) -= factor * AT(row + j);
        matrix[i * stride + k] = factor;
    }
}

/* 1 where a value is not zero, and 0 elsewhere. */
TARGET static inline lanes NAMED(marks)(lanes values) {
    __typeof__(values != 0) mask = values != 0;
    return (lanes)(mask & (__typeof__(mask))((lanes){0} + 1));
}

/* Adds each column's values, their squares and how many are not zero. */
TARGET static void NAMED(tally)(double *sums, double *squares, double *nonzero, const double *rows,
                                int count, int stride) {
    for (int j = 0; j < stride; j += 8)
        EACH_VECTOR {
            lanes sum = AT(sums + j), square = AT(squares + j), marked = AT(nonzero + j);
            for (int k = 0; k < count; k++) {
                lanes value = AT(rows + k * stride + j);
                sum += value;
                square += value * value;
                marked += NAMED(marks)(value);
            }
            AT(sums + j) = sum, AT(squares + j) = square, AT(nonzero + j) = marked;
        }
}

/* a = raw - centre, counting what is not zero; and dots = {a . estimate, a^2 . reach}. */
TARGET static void NAMED(centre)(double *a, double *nonzero, const double *raw,
                                 const double *centre, const double *estimate, const double *reach,
                                 double *dots, int stride) {
    lanes sums[2][8 / LANES] = {{{0}}};
    for (int j = 0; j < stride; j += 8)
        EACH_VECTOR {
            lanes value = AT(raw + j) - AT(centre + j);
            AT(nonzero + j) += NAMED(marks)(AT(raw + j));
            AT(a + j) = value;
            sums[0][q] += value * AT(estimate + j);
            sums[1][q] += value * value * AT(reach + j);
        }
    for (int i = 0; i < 2; i++) {
        const pair *parts = (const pair *)sums[i];
        pair sum = (parts[0] + parts[1]) + (parts[2] + parts[3]);
        dots[i] = sum[0] + sum[1];
    }
}

/* Adds `event` to each column that is not zero. Returns whether a column that has not varied yet
 * holds neither of its two values. */
TARGET static int NAMED(watch)(double *events, const double *raw, double event, const double *low,
                               const double *high, const double *varied, int stride) {
    lanes news = {0};
    for (int j = 0; j < stride; j += 8)
        EACH_VECTOR {
            lanes value = AT(raw + j);
            AT(events + j) += event * NAMED(marks)(value);
            lanes is_third = NAMED(marks)(value - AT(low + j)) * NAMED(marks)(value - AT(high + j));
            news += is_third * (1 - AT(varied + j));
        }
    pair sum = {0};
    for (int p = 0; p < LANES / 2; p++) sum += ((const pair *)&news)[p];
    return sum[0] + sum[1] > 0;
}

/* One row's two factors, for add_outer. */
TARGET static void NAMED(hold)(double *left, double *right, const double *a, double weight,
                               int stride) {
    for (int j = 0; j < stride; j += 8)
        EACH_VECTOR {
            lanes value = AT(a + j);
            AT(left + j) = weight * value, AT(right + j) = value;
        }
}

/* The same, and sum += slope a. */
TARGET static void NAMED(hold_and_add)(double *left, double *right, const double *a, double weight,
                                       double *sum, double slope, int stride) {
    for (int j = 0; j < stride; j += 8)
        EACH_VECTOR {
            lanes value = AT(a + j);
            AT(left + j) = weight * value, AT(right + j) = value;
            AT(sum + j) += slope * value;
        }
}

/* iterate += step a; batch_sum += iterate - shift; mix += share a. */
TARGET static void NAMED(descend)(double *iterate, double *batch_sum, double *mix, const double *a,
                                  const double *shift, double step, double share, int stride) {
    for (int j = 0; j < stride; j += 8)
        EACH_VECTOR {
            lanes value = AT(a + j), moved = AT(iterate + j) + step * value;
            AT(iterate + j) = moved;
            AT(batch_sum + j) += moved - AT(shift + j);
            AT(mix + j) += share * value;
        }
}

static const Loops NAMED(loops) = {
    NAMED(mix),   NAMED(add_outer), NAMED(eliminate),    NAMED(tally),   NAMED(centre),
    NAMED(watch), NAMED(hold),      NAMED(hold_and_add), NAMED(descend),
};

#undef lanes
#undef LANES
#undef NAMED
#undef TARGET
