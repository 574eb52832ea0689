/* sum += left[k] right[k]' for k = 0 .. count - 1, on and below the diagonal.
 *
 * A 4 x 8 tile stays in registers while the rows pass. Each entry still receives its terms one by
 * one in row order, so neither the vector width nor the grouping of rows changes a bit.
 * `stride` is a multiple of 8, and `sum` has `stride` rows. */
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
