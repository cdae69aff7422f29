/* The hot loops, in float32. Each has a numpy twin beside its caller that gives the same result.
 * native.py calls them through ctypes, which releases the GIL.
 *
 * setup.py compiles them once for each instruction set. A lane of a vector is always one pixel, and no sum
 * runs across lanes, so every set gives the same bits. */
#pragma once
#include <math.h>
#include <stddef.h>
#include <string.h>

/* The floats in one register. A compiler splits a wider vector through memory, which is six times slower. */
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4 /* SSE2 and NEON */
#endif

#define KERNEL __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))
/* INDEPENDENT promises that no round of a loop reads what another writes. SHORT_LOOP is the same for a few
 * rounds, which a compiler would else unroll first and then fail to vectorise. */
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#define SHORT_LOOP INDEPENDENT _Pragma("clang loop unroll(disable)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#define INDEPENDENT _Pragma("GCC ivdep")
#define SHORT_LOOP INDEPENDENT _Pragma("GCC unroll 1")
#endif

typedef ptrdiff_t count;
typedef float vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

INLINE float lesser(float a, float b) { return a < b ? a : b; }
INLINE float greater(float a, float b) { return a > b ? a : b; }
INLINE count fewer(count a, count b) { return a < b ? a : b; }
