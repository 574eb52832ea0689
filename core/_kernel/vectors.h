/* The inner loops. Vectors are padded with zeros to `stride` numbers, a multiple of 8. */
#pragma once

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
    void (*forms)(double *, const double *, const double *, int, int, int);
    void (*weigh)(double *, const double *, const double *, int, int);
    void (*tally)(double *, double *, double *, const double *, int, int);
    void (*count_nonzero)(double *, const double *, const double *, int, int);
    int (*has_third)(const double *, const double *, const double *, const double *, int, int);
    void (*centre)(double *, double *, double *, const double *, const double *, const double *,
                   const double *, int, int);
    void (*descend)(double *, double *, double *, const double *, const double *, double, double,
                    int);
} Loops;
