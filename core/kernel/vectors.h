/* The inner loops. Vectors are padded with zeros to `stride` numbers, a multiple of 8. */

typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

/* In eight running sums, so that no addition waits for the one before. */
static inline double row_dot(const double *a, const double *b, int stride) {
    pair sums[4] = {{0}};
    for (int j = 0; j < stride; j += 8)
        for (int q = 0; q < 4; q++)
            sums[q] += ((const pair *)(a + j))[q] * ((const pair *)(b + j))[q];
    pair sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    return sum[0] + sum[1];
}

static inline void row_add(double *sum, const double *a, double factor, int stride) {
    for (int j = 0; j < stride; j += 8)
        for (int q = 0; q < 4; q++)
            ((pair *)(sum + j))[q] += factor * ((const pair *)(a + j))[q];
}

/* Adds each column's values, their squares and how many are not zero, in row order. */
static void tally(double *sums, double *squares, double *nonzero, const double *rows, int count,
                  int stride) {
    for (int j = 0; j < stride; j += 8) {
        pair sum[4], square[4];
        long long __attribute__((vector_size(16))) minus_count[4] = {{0}};
        memcpy(sum, sums + j, sizeof sum);
        memcpy(square, squares + j, sizeof square);
        for (int k = 0; k < count; k++)
            for (int q = 0; q < 4; q++) {
                pair value = ((const pair *)(rows + k * stride + j))[q];
                sum[q] += value;
                square[q] += value * value;
                minus_count[q] += value != 0;
            }
        memcpy(sums + j, sum, sizeof sum);
        memcpy(squares + j, square, sizeof square);
        for (int p = 0; p < 8; p++)
            nonzero[j + p] -= minus_count[p / 2][p % 2];
    }
}

/* sum += left[k] right[k]' for k = 0 .. count - 1, on and below the diagonal.
 *
 * A 4 x 8 tile stays in registers while the rows pass. Each entry still receives its terms one by
 * one in row order, so neither the vector width nor the grouping of rows changes a bit.
 * `sum` has `stride` rows. */
#define DEFINE_ADD_OUTER(name, LANES, attributes)                                            \
    attributes static void name(double *sum, const double *left, const double *right,        \
                                int count, int size, int stride) {                           \
        typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias)); \
        for (int i = 0; i < size; i += 4)                                                    \
            for (int j = 0; j <= i; j += 8) {                                                \
                lanes tile[4][8 / LANES];                                                    \
                for (int p = 0; p < 4; p++)                                                  \
                    for (int q = 0; q < 8 / LANES; q++)                                      \
                        tile[p][q] = ((lanes *)(sum + (i + p) * stride + j))[q];             \
                for (int k = 0; k < count; k++)                                              \
                    for (int p = 0; p < 4; p++)                                              \
                        for (int q = 0; q < 8 / LANES; q++)                                  \
                            tile[p][q] += left[k * stride + i + p] *                         \
                                          ((const lanes *)(right + k * stride + j))[q];      \
                for (int p = 0; p < 4; p++)                                                  \
                    for (int q = 0; q < 8 / LANES; q++)                                      \
                        ((lanes *)(sum + (i + p) * stride + j))[q] = tile[p][q];             \
            }                                                                                \
    }

DEFINE_ADD_OUTER(add_outer_portable, 2, )

#ifdef __x86_64__
DEFINE_ADD_OUTER(add_outer_avx2, 4, __attribute__((target("avx2"))))
DEFINE_ADD_OUTER(add_outer_avx512, 8, __attribute__((target("avx512f"))))
#define HAS_AVX2 (__builtin_cpu_supports("avx2") != 0)
#define HAS_AVX512 (__builtin_cpu_supports("avx512f") != 0)
#else
#define add_outer_avx2 add_outer_portable
#define add_outer_avx512 add_outer_portable
#define HAS_AVX2 0
#define HAS_AVX512 0
#endif
