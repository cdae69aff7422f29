/* Runs the kernels for test_instruction_sets.py, on a CPU for which there is no Python here.
 *
 * A request is a kernel's name in 32 bytes, the size of a block of memory, the number of pointers in it, their
 * places, and the block. The block begins with the arguments, and its pointers count from its start.
 * The answer is the block after the call. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define SIX(a, n) a[n], a[n + 1], a[n + 2], a[n + 3], a[n + 4], a[n + 5]
#define SIX_WORDS intptr_t, intptr_t, intptr_t, intptr_t, intptr_t, intptr_t

/* On Linux, every count and pointer is passed as one word, and a function ignores words beyond its own. */
typedef void kernel(SIX_WORDS, SIX_WORDS, SIX_WORDS, SIX_WORDS);

int main(void) {
    struct { char name[32]; size_t size, pointers; } request;
    while (fread(&request, sizeof request, 1, stdin)) {
        size_t *places = malloc(request.pointers * sizeof(size_t));
        intptr_t *block = aligned_alloc(64, request.size);
        if (!fread(places, sizeof(size_t), request.pointers, stdin) || !fread(block, request.size, 1, stdin)) return 1;
        for (size_t n = 0; n < request.pointers; n++) block[places[n]] += (intptr_t)block;
        ((kernel *)dlsym(RTLD_DEFAULT, request.name))(SIX(block, 0), SIX(block, 6), SIX(block, 12), SIX(block, 18));
        fwrite(block, request.size, 1, stdout), fflush(stdout);
        free(places), free(block);
    }
    return 0;
}
