/* A mixture of experts: routes each row, sorts the choices by expert, and runs each expert once, on all its rows.
 *
 * The experts run in waves, whose outputs are few enough to stay in cache until they are added up. A row adds its
 * experts' outputs in the order of their numbers, so its result does not depend on the other rows. */
#include <math.h>

#include "kernels.h"

#define ROUTED_ROWS 16     /* the rows in one work item of the routing */
#define WAVE_CHOICES 256   /* for each thread, a wave takes experts until it has about this many choices */
#define MAX_WAVE_CHOICES 2048
#define SUMMED_BYTES 65536 /* the sums of a wave are split among threads only in items of at least this size */

/* That a row uses an expert. */
typedef struct {
    int32_t expert;
    float weight;
} Choice;

/* What all threads share in one call of mix_experts(). */
typedef struct {
    const Mixture *mixture;
    const float *residual;
    float *y;
    long rows, hidden, row_choices;
    float *logits;   /* [rows][experts] */
    Choice *choices; /* [rows][row_choices] */
    /* The next two arrays have an entry for each choice, sorted by expert. */
    int32_t *sorted_rows;
    float *sorted_weights;
    long wave_start, wave_end; /* the sorted choices that the current wave has */
    float *outputs;            /* [choices of the wave][hidden] */
    long item_rows;            /* the rows in one work item of the sums */
} MixtureJob;

/* Fills a row's choices from its logits, and overwrites those. Logits that are not numbers give such weights too. */
static void choose(const Mixture *m, float *logits, Choice *choices) {
    long count = m->router->outputs - m->has_shared;
    float peak = logits[0], total = 0;
    for (long i = 1; i < count; i++) peak = logits[i] > peak ? logits[i] : peak;
    for (long i = 0; !m->normalized && i < count; i++) total += expf(logits[i] - peak);
    for (long nth = 0; nth < m->chosen; nth++) {
        long best = 0;
        float largest = logits[0];
        for (long i = 1; i < count; i++)
            if (logits[i] > largest) largest = logits[best = i];
        choices[nth] = (Choice){best, expf(largest - peak)};
        logits[best] = -INFINITY;
        if (m->normalized) total += choices[nth].weight;
    }
    for (long nth = 0; nth < m->chosen; nth++) choices[nth].weight /= total;
    if (m->has_shared) choices[m->chosen] = (Choice){count, 1 / (1 + expf(-logits[count]))};
}

/* Routes some rows, and begins their sums with the residual. */
static void route_item(const void *context, long item, int thread) {
    (void)thread;
    const MixtureJob *job = context;
    for (long row = item * ROUTED_ROWS; row < min_long((item + 1) * ROUTED_ROWS, job->rows); row++) {
        choose(job->mixture, job->logits + row * job->mixture->router->outputs, job->choices + row * job->row_choices);
        float *y = job->y + row * job->hidden;
        if (!job->residual)
            memset(y, 0, job->hidden * sizeof(float));
        else if (job->residual != job->y)
            memcpy(y, job->residual + row * job->hidden, job->hidden * sizeof(float));
    }
}

/* Sorts the choices by expert, and writes where each expert's begin to `starts`, [experts + 1]. */
static void sort_choices(const MixtureJob *job, long *starts) {
    long experts = job->mixture->router->outputs;
    long count = job->rows * job->row_choices;
    memset(starts, 0, (experts + 1) * sizeof(long));
    for (long i = 0; i < count; i++) starts[job->choices[i].expert]++;
    for (long expert = 1; expert <= experts; expert++) starts[expert] += starts[expert - 1];
    for (long i = count - 1; i >= 0; i--) {
        long place = --starts[job->choices[i].expert];
        job->sorted_rows[place] = i / job->row_choices;
        job->sorted_weights[place] = job->choices[i].weight;
    }
}

/* Adds the current wave's weighted outputs to some rows of y. */
static void sum_item(const void *context, long item, int thread) {
    (void)thread;
    const MixtureJob *job = context;
    long hidden = job->hidden;
    for (long i = job->wave_start; i < job->wave_end; i++) {
        if (job->sorted_rows[i] / job->item_rows != item) continue;
        const float *output = job->outputs + (i - job->wave_start) * hidden;
        float *y = job->y + job->sorted_rows[i] * hidden;
        float weight = job->sorted_weights[i];
        long column = 0;
        for (; column + LANES <= hidden; column += LANES) *(vec *)(y + column) += weight * *(vec *)(output + column);
        for (; column < hidden; column++) y[column] += weight * output[column];
    }
}

/* Runs the experts from `first` to `end` on their rows of x, adds their outputs to y, and returns a status. */
static int run_wave(MixtureJob *job, const float *x, const long *starts, long first, long end) {
    static Workspace workspace;
    const Mixture *m = job->mixture;
    long count = starts[end] - starts[first];
    long floats = pad_to_line(count * job->hidden);
    long inner_floats = 0;
    for (long expert = first; expert < end; expert++)
        if (starts[expert + 1] > starts[expert])
            inner_floats += (starts[expert + 1] - starts[expert]) * m->ups[expert]->outputs;
    job->outputs = reserve_workspace(&workspace, (floats + inner_floats) * sizeof(float));
    if (!job->outputs) return -1;

    RowGroup ups[end - first], downs[end - first];
    float *inner = job->outputs + floats;
    long groups = 0;
    for (long expert = first; expert < end; expert++) {
        long rows = starts[expert + 1] - starts[expert];
        if (!rows) continue;
        float *outputs = job->outputs + (starts[expert] - starts[first]) * job->hidden;
        ups[groups] = (RowGroup){m->ups[expert], x, job->sorted_rows + starts[expert], inner, rows};
        downs[groups++] = (RowGroup){m->downs[expert], inner, NULL, outputs, rows};
        inner += rows * m->ups[expert]->outputs;
    }
    if (grouped_linear(ups, groups) || grouped_linear(downs, groups)) return -1;

    job->wave_start = starts[first];
    job->wave_end = starts[end];
    long items = min_long(thread_count(), divide_up(count * job->hidden * sizeof(float), SUMMED_BYTES));
    job->item_rows = divide_up(job->rows, items);
    parallel(sum_item, job, divide_up(job->rows, job->item_rows));
    return 0;
}

int mix_experts(const Mixture *m, const Norm *input_norm, const float *x, const float *residual, float *y, long rows) {
    static Workspace workspace;
    long experts = m->router->outputs;
    MixtureJob job = {m, residual, y, rows, m->router->inputs, m->chosen + m->has_shared};
    long count = rows * job.row_choices;
    long normed_floats = pad_to_line(rows * job.hidden);
    float *normed = reserve_workspace(&workspace, (normed_floats + rows * experts + 4 * count) * sizeof(float));
    if (!normed) return -1;
    job.logits = normed + normed_floats;
    job.sorted_weights = job.logits + rows * experts;
    job.sorted_rows = (int32_t *)(job.sorted_weights + count);
    job.choices = (Choice *)(job.sorted_rows + count);

    if (input_norm) {
        norm(input_norm, x, normed, rows);
        x = normed;
    }
    if (linear(m->router, NULL, x, NULL, job.logits, rows)) return -1;
    parallel(route_item, &job, divide_up(rows, ROUTED_ROWS));
    long starts[experts + 1];
    sort_choices(&job, starts);
    long wave_choices = min_long(MAX_WAVE_CHOICES, WAVE_CHOICES * thread_count());
    for (long first = 0, end = 0; starts[first] < count; first = end) {
        while (end < experts && starts[end] - starts[first] < wave_choices) end++;
        if (run_wave(&job, x, starts, first, end)) return -1;
    }
    return 0;
}
