/* A pool of threads for work that lasts microseconds, their memory, and what the processor supports.
 *
 * Each thread owns a run of neighbouring items, which keeps its reads sequential, and then helps
 * with the others' runs. Nobody waits for a thread, only for items: one that loses its core to the
 * head holds up no more than the item in its hands. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <time.h>

#include "kernels.h"

#define MAX_THREADS 512
#define SPIN_NS 1000000 /* longer than the gap between two steps; after it a thread sleeps */

/* The next item in the low half, the end in the high half. */
static struct { _Alignas(64) _Atomic uint64_t run; } runs[MAX_THREADS];
static _Alignas(64) atomic_long unfinished;
static _Alignas(64) atomic_long generation;
static atomic_int sleepers, threads = 1;
static void (*current_work)(const void *, long, int);
static const void *current_context;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t wake = PTHREAD_COND_INITIALIZER;

INLINE void relax(long spins) {
    if (spins % 256 == 0) sched_yield();
#if defined(__x86_64__)
    __builtin_ia32_pause();
#endif
}

long now_ns(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1000000000L + t.tv_nsec;
}

/* The job is read only after an item is claimed, and cannot change until that item is reported. */
static void take_items(int thread) {
    long done = 0;
    for (int i = 0, count = threads; i < count; i++) {
        _Atomic uint64_t *run = &runs[(thread + i) % count].run;
        for (uint64_t seen = *run; (uint32_t)seen < seen >> 32;)
            if (atomic_compare_exchange_weak(run, &seen, seen + 1)) {
                current_work(current_context, (uint32_t)seen++, thread);
                done++;
            }
    }
    if (done) unfinished -= done;
}

/* Makes the calling thread a helper for good. Python starts and pins it; `thread` counts from 1. */
void help_forever(int thread) {
    for (long seen = 0;; take_items(thread)) {
        for (long spins = 1, since = now_ns(); generation == seen; spins++) {
            relax(spins);
            if (spins % 256 || now_ns() - since < SPIN_NS) continue;
            pthread_mutex_lock(&lock);
            sleepers++;
            while (generation == seen) pthread_cond_wait(&wake, &lock);
            sleepers--;
            pthread_mutex_unlock(&lock);
        }
        seen = generation;
    }
}

/* Call once, before any helper starts. Returns how many threads will be used. */
int set_threads(int count) {
    threads = smaller(count, MAX_THREADS);
    return threads;
}

int thread_count(void) { return threads; }

void parallel(void (*work)(const void *, long, int), const void *context, long count) {
    if (threads == 1 || count <= 1) {
        for (long item = 0; item < count; item++) work(context, item, 0);
        return;
    }
    current_work = work;
    current_context = context;
    unfinished = count;
    for (long t = 0, n = threads; t < n; t++) runs[t].run = (uint64_t)(count * (t + 1) / n) << 32 | count * t / n;
    generation++;
    if (sleepers) {
        pthread_mutex_lock(&lock);
        pthread_cond_broadcast(&wake);
        pthread_mutex_unlock(&lock);
    }
    take_items(0);
    for (long spins = 1; unfinished; spins++) relax(spins);
}

void *at_least(Workspace *workspace, long bytes) {
    if (workspace->start && bytes <= workspace->bytes) return workspace->start;
    if (workspace->start) munmap(workspace->start, workspace->bytes);
    workspace->bytes = 2 * bytes + (4 << 20); /* only what is touched costs memory */
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    workspace->start = mmap(NULL, workspace->bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (workspace->start == MAP_FAILED) return workspace->start = NULL;
    madvise(workspace->start, workspace->bytes, MADV_HUGEPAGE);
    return workspace->start;
}

/* 2 if the processor runs the AVX-512 build, 1 if the AVX2 build, else 0. Ask the portable build. */
int vector_level(void) {
#if defined(__x86_64__)
    /* Every processor with AVX2 and FMA also has F16C. */
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vnni") ? 2 : 1;
#endif
    return 0;
}
