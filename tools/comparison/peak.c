/* Loops that do only arithmetic, or only memory reads. limit.py times them to find the machine's peak rates. */
#include "../../stages/backends/cpu/vectors.h"

#define SUMS 12 /* independent accumulators, so that no instruction waits for the one before it */
#define ROUNDS 20000000L
#define STREAMS (NEAR_PREFETCH ? 4 : 8) /* the number of regions of the buffer that are read side by side */
#define AHEAD_BYTES (4096 / STREAMS)    /* how far ahead each is prefetched */

/* Makes the compiler treat a vector register as read and changed, so that it cannot optimize a loop away. */
#if defined(__x86_64__)
#define KEEP(value) __asm__ volatile("" : "+v"(value))
#else
#define KEEP(value) __asm__ volatile("" : "+w"(value))
#endif

/* Runs float32 multiply-adds, and returns the number of operations. */
double multiply_float32(void) {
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

/* Runs int16 multiply-adds, two in each 32-bit lane, and returns the number of operations. */
double multiply_int16(void) {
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

/* Loads one vector from every 64-byte cache line of the buffer, and returns the buffer's size in bytes. */
double read_memory(const char *memory, long bytes) {
    ivec sum = {0};
    for (long offset = 0; offset < bytes / STREAMS; offset += 64)
        for (int stream = 0; stream < STREAMS; stream++) {
            const char *line = memory + stream * (bytes / STREAMS) + offset;
            prefetch_at(line + AHEAD_BYTES);
            sum |= *(const ivec *)line;
        }
    KEEP(sum);
    return bytes;
}
