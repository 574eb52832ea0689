/* One set of the longer loops for each vector width. */
#include "vectors.h"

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
