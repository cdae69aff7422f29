/* Which instruction set a library was compiled for, and which the CPU has. */
#include "common.h"

KERNEL const char *instruction_set(void) {
#if defined(__AVX512F__)
    return "avx512";
#elif defined(__AVX2__)
    return "avx2";
#elif defined(__SSE2__)
    return "sse2";
#elif defined(__ARM_NEON)
    return "neon";
#else
    return "generic";
#endif
}

/* The answer also says whether the operating system has enabled the registers. */
KERNEL int cpu_has(const char *name) {
#ifdef __x86_64__
    if (!strcmp(name, "avx2")) return __builtin_cpu_supports("avx2");
    if (!strcmp(name, "avx512")) return __builtin_cpu_supports("avx512f");
#endif
    return !strcmp(name, instruction_set());
}
