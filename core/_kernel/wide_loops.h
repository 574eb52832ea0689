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

/* forms[k] = rows[k]' M rows[k] for a symmetric M, from the blocks on and below its diagonal.
 * Four rows share each pass over it. */
TARGET static void NAMED(forms)(double *forms, const double *rows, const double *matrix, int count,
                                int size, int stride) {
    for (int k = 0; k < count; k += 4) {
        const double *row[4];
        lanes sums[4][8 / LANES] = {{{0}}};
        for (int p = 0; p < 4; p++) row[p] = rows + (k + p < count ? k + p : k) * stride;
        for (int j = 0; j < size; j += 8) {
            lanes tile[4][8 / LANES] = {{{0}}};
            for (int i = j + 8; i < size; i++)
                for (int p = 0; p < 4; p++)
                    EACH_VECTOR tile[p][q] += row[p][i] * AT(matrix + i * stride + j);
            for (int p = 0; p < 4; p++) EACH_VECTOR tile[p][q] += tile[p][q];
            for (int i = j; i < j + 8 && i < size; i++)
                for (int p = 0; p < 4; p++)
                    EACH_VECTOR tile[p][q] += row[p][i] * AT(matrix + i * stride + j);
            for (int p = 0; p < 4; p++) EACH_VECTOR sums[p][q] += tile[p][q] * AT(row[p] + j);
        }
        for (int p = 0; p < 4 && k + p < count; p++) {
            const pair *parts = (const pair *)sums[p];
            pair sum = (parts[0] + parts[1]) + (parts[2] + parts[3]);
            forms[k + p] = sum[0] + sum[1];
        }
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

/* Adds factors[k] to each column in which row k is not zero. */
TARGET static void NAMED(count_nonzero)(double *counts, const double *rows, const double *factors,
                                        int count, int stride) {
    for (int j = 0; j < stride; j += 8) {
        lanes sums[8 / LANES];
        EACH_VECTOR sums[q] = AT(counts + j);
        for (int k = 0; k < count; k++)
            EACH_VECTOR sums[q] += factors[k] * NAMED(marks)(AT(rows + k * stride + j));
        EACH_VECTOR AT(counts + j) = sums[q];
    }
}

/* Whether some row has, in a column that has not varied yet, neither of its two values. */
TARGET static int NAMED(has_third)(const double *rows, const double *low, const double *high,
                                   const double *varied, int count, int stride) {
    lanes news = {0};
    for (int j = 0; j < stride; j += 8)
        EACH_VECTOR {
            lanes thirds = {0};
            for (int k = 0; k < count; k++) {
                lanes value = AT(rows + k * stride + j);
                thirds += NAMED(marks)(value - AT(low + j)) * NAMED(marks)(value - AT(high + j));
            }
            news += thirds * (1 - AT(varied + j));
        }
    pair sum = {0};
    for (int p = 0; p < LANES / 2; p++) sum += ((const pair *)&news)[p];
    return sum[0] + sum[1] > 0;
}

/* For each row: a = raw - centre, predictor = a . estimate, and bound = a^2 . diagonal. */
TARGET static void NAMED(centre)(double *a, double *predictors, double *bounds, const double *raw,
                                 const double *centre, const double *estimate,
                                 const double *diagonal, int count, int stride) {
    for (int k = 0; k < count; k++, a += stride, raw += stride) {
        lanes sums[2][8 / LANES] = {{{0}}};
        for (int j = 0; j < stride; j += 8)
            EACH_VECTOR {
                lanes value = AT(raw + j) - AT(centre + j);
                AT(a + j) = value;
                sums[0][q] += value * AT(estimate + j);
                sums[1][q] += value * value * AT(diagonal + j);
            }
        for (int i = 0; i < 2; i++) {
            const pair *parts = (const pair *)sums[i];
            pair sum = (parts[0] + parts[1]) + (parts[2] + parts[3]);
            (i ? bounds : predictors)[k] = sum[0] + sum[1];
        }
    }
}

/* weighted[k] = weights[k] rows[k]: the left factors for add_outer. */
TARGET static void NAMED(weigh)(double *weighted, const double *rows, const double *weights,
                                int count, int stride) {
    for (int k = 0; k < count; k++)
        for (int j = k * stride; j < (k + 1) * stride; j += 8)
            EACH_VECTOR AT(weighted + j) = weights[k] * AT(rows + j);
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
    NAMED(mix),           NAMED(add_outer), NAMED(forms),     NAMED(weigh),   NAMED(tally),
    NAMED(count_nonzero), NAMED(has_third), NAMED(centre),    NAMED(descend),
};

#undef lanes
#undef LANES
#undef NAMED
#undef TARGET
