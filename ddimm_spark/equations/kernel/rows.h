/* What cutting the data into cells does with every row. `rows.py` has the same in NumPy. */

/* Copy ranges of items from one array to another of the same type. */
typedef struct {
    const char *source;
    char *target;
    Index item_size, n_ranges;
    const Index *from, *to, *lengths;
} Copy;

static int copy_ranges(const Copy *job) {
    const Index size = job->item_size;
    FOR(k, job->n_ranges) {
        char *to = job->target + job->to[k] * size;
        const char *from = job->source + job->from[k] * size;
        switch (job->lengths[k] * size) { /* a known length needs no call */
        case 1: memcpy(to, from, 1); break;
        case 2: memcpy(to, from, 2); break;
        case 8: memcpy(to, from, 8); break;
        default: memcpy(to, from, (size_t)(job->lengths[k] * size));
        }
    }
    return 0;
}

/* Count the lags between neighbours of one subject, by the leading bits of their floating-point form. */
typedef struct {
    Vector time, counts;
    Index n_subjects, dropped_bits, n_bins;
    const Index *starts;
    double *histogram;
} Lags;

static int count_lags(const Lags *job) {
    double time_room[TILE_ROWS + 1], count_room[TILE_ROWS];
    FOR(i, job->n_subjects) for (Index row = job->starts[i] + 1; row < job->starts[i + 1]; row += TILE_ROWS) {
        const Index left = job->starts[i + 1] - row, n = left < TILE_ROWS ? left : TILE_ROWS;
        const double *time = load(job->time, row - 1, n + 1, time_room);
        const double *counts = load(job->counts, row, n, count_room);
        FOR(t, n) {
            const double lag = fabs(time[t + 1] - time[t]);
            uint64_t bits;
            memcpy(&bits, &lag, sizeof bits);
            const Index bin = (Index)(bits >> job->dropped_bits);
            if (bin < job->n_bins) job->histogram[bin] += counts ? counts[t] : 1;
        }
    }
    return 0;
}

/* For each range of rows, the triangle R with R'R = Z'Z. Z has ones, and then each variable less its value in the
 * range's first row, taken `shifts` rows further on.
 */
typedef struct {
    Index n_variables, n_ranges;
    const Vector *variables;
    const Index *shifts, *starts, *lengths;
    double *triangles;
} Triangles;

/* The triangle of R stacked over n further rows, which are overwritten. */
static void add_rows(double *triangle, Index width, double *rows, Index n) {
    FOR(j, width) {
        double *top = triangle + j * width, *column = rows + j * (TILE_ROWS + 8);
        const double old = top[j], norm = sqrt(old * old + dot(column, column, n));
        if (norm == 0) continue;
        /* Householder's reflection of [old, column] onto its first axis changes only row j of R. */
        const double lead = old + norm;
        for (Index k = j + 1; k < width; k++) {
            double *other = rows + k * (TILE_ROWS + 8);
            const double multiple = (lead * top[k] + dot(column, other, n)) / (norm * lead);
            add_multiple(other, -multiple, column, n);
            top[k] = multiple * lead - top[k];
        }
        top[j] = norm;
    }
}

static int find_triangles(const Triangles *job) {
    const Index width = job->n_variables + 1;
    Memory memory = {0};
    double *rows = zeros(&memory, width * (TILE_ROWS + 8), sizeof(double));
    if (rows) FOR(k, job->n_ranges) for (Index done = 0; done < job->lengths[k]; done += TILE_ROWS) {
        const Index left = job->lengths[k] - done, n = left < TILE_ROWS ? left : TILE_ROWS;
        FOR(t, n) rows[t] = 1;
        FOR(j, job->n_variables) {
            double *column = rows + (j + 1) * (TILE_ROWS + 8);
            const double *values = load(job->variables[j], job->starts[k] + job->shifts[j] + done, n, column);
            const double origin = element(job->variables[j], job->starts[k]);
            FOR(t, n) column[t] = values[t] - origin;
        }
        add_rows(job->triangles + k * width * width, width, rows, n);
    }
    return release(&memory);
}
