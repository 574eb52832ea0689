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

/* The longer loops are compiled for each vector width, and chosen at run time. */
typedef struct {
    void (*mix)(double *, const double *, const double *, int, int, int);
    void (*add_outer)(double *, const double *, const double *, int, int, int);
    void (*eliminate)(double *, int, int, int);
    void (*tally)(double *, double *, double *, const double *, int, int);
    void (*centre)(double *, double *, const double *, const double *, const double *,
                   const double *, double *, int);
    int (*watch)(double *, const double *, double, const double *, const double *, const double *,
                 int);
    void (*hold)(double *, double *, const double *, double, int);
    void (*hold_and_add)(double *, double *, const double *, double, double *, double, int);
    void (*descend)(double *, double *, double *, const double *, const double *, double, double,
                    int);
} Loops;

#define LANES 2
#define NAMED(name) portable_##name
#define TARGET
#include "wide_loops.h"

#ifdef __x86_64__
#define LANES 4
#define NAMED(name) avx2_##name
#define TARGET __attribute__((target("avx2")))
#include "wide_loops.h"
#define LANES 8
#define NAMED(name) avx512_##name
#define TARGET __attribute__((target("avx512f")))
#include "wide_loops.h"
#define WIDEST (__builtin_cpu_supports("avx512f") ? 2 : __builtin_cpu_supports("avx2") != 0)
#else
#define avx2_loops portable_loops
#define avx512_loops portable_loops
#define WIDEST 0
#endif
