/* A thread pool for jobs that last microseconds, the kernels' scratch memory, and the test of the processor's features.
 *
 * Each thread first works through its own run of consecutive items, which keeps its reads sequential, and then steals
 * from the other threads' runs. The caller waits for items, never for threads. So a thread that loses its core, for
 * example to the head process, delays only the one item that it has claimed. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <time.h>

#include "kernels.h"

#define MAX_THREADS 512
#define SPIN_NS 1000000 /* how long an idle thread spins before it sleeps; more than the gap between two steps */

/* Each thread's run of items: the next item in the low 32 bits, and the run's end in the high 32 bits. */
static struct { _Alignas(64) _Atomic uint64_t run; } runs[MAX_THREADS];
static _Alignas(64) atomic_long unfinished; /* the items of the current job that are not done yet */
static _Alignas(64) atomic_long generation; /* counts the jobs, so that helpers notice a new one */
static atomic_int sleepers, threads = 1;
static void (*current_work)(const void *, long, int);
static const void *current_context;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t wake = PTHREAD_COND_INITIALIZER;

/* Pauses within a spin loop, and now and then offers the core to another thread. */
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

/* Claims and runs items until none is left. The job is read only after an item has been claimed, and it cannot change
 * until that item has been subtracted from `unfinished`. */
static void run_items(int thread) {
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

/* Makes the calling thread a helper of the pool, and never returns. Python starts and pins the thread.
 * Helpers are numbered from 1, because the caller of parallel() is thread 0. */
void help_forever(int thread) {
    for (long seen = 0;; run_items(thread)) {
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

/* Sets the pool's size, and returns how many threads will be used. Call it once, before any helper starts. */
int set_threads(int count) {
    threads = min_long(count, MAX_THREADS);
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
    run_items(0);
    for (long spins = 1; unfinished; spins++) relax(spins);
}

void *reserve_workspace(Workspace *workspace, long bytes) {
    if (workspace->start && bytes <= workspace->bytes) return workspace->start;
    if (workspace->start) munmap(workspace->start, workspace->bytes);
    workspace->bytes = 2 * bytes + (4 << 20); /* generous, because only touched pages cost memory */
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    workspace->start = mmap(NULL, workspace->bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (workspace->start == MAP_FAILED) return workspace->start = NULL;
    madvise(workspace->start, workspace->bytes, MADV_HUGEPAGE);
    return workspace->start;
}

/* Returns 2 if the processor can run the AVX-512 build, 1 if it can run the AVX2 or the NEON build, and 0 otherwise.
 * Call it in the portable build, which runs everywhere. */
int vector_level(void) {
#if defined(__x86_64__)
    /* Every processor with AVX2 and FMA also has F16C. */
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vnni") ? 2 : 1;
#elif defined(__aarch64__)
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) return 1;
#endif
    return 0;
}
