/* Loops that do nothing but arithmetic, or nothing but read. Each returns its work: operations, or bytes. */
#include "../../stages/backends/cpu/vectors.h"

#define SUMS 12
#define ROUNDS 20000000L
#define STREAMS 8
#if defined(__x86_64__)
#define KEEP(value) __asm__ volatile("" : "+v"(value))
#else
#define KEEP(value) __asm__ volatile("" : "+w"(value))
#endif

double floats(void) {
    vec sums[SUMS] = {0}, factor = splat(1e-9f);
    for (long round = 0; round < ROUNDS; round++)
#pragma GCC unroll 12
        for (int i = 0; i < SUMS; i++) {
            KEEP(factor);
            sums[i] += factor * factor;
            KEEP(sums[i]);
        }
    return 2.0 * LANES * SUMS * ROUNDS;
}

double pairs(void) {
    ivec sums[SUMS] = {0}, factor = (ivec){0} + 0x12340567;
    for (long round = 0; round < ROUNDS; round++)
#pragma GCC unroll 12
        for (int i = 0; i < SUMS; i++) {
            KEEP(factor);
            sums[i] = add_pairs(sums[i], factor, factor);
            KEEP(sums[i]);
        }
    return 4.0 * LANES * SUMS * ROUNDS;
}

double reads(const char *memory, long bytes) {
    ivec sum = {0};
    for (long at = 0; at < bytes / STREAMS; at += 64)
        for (int stream = 0; stream < STREAMS; stream++) {
            const char *line = memory + stream * (bytes / STREAMS) + at;
            __builtin_prefetch(line + 512, 0, 2);
            sum |= *(const ivec *)line;
        }
    KEEP(sum);
    return bytes;
}
