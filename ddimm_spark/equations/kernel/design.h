/* X, a tile of whole subjects at a time, and its three products.
 *
 * Within a tile, a *run* is some rows of one subject in which no category and no spline interval changes. There, each
 * column of X that is not zero is a weight times a *profile*: a vector along the rows, which is all ones, a number, a
 * spline, or a number times a spline. So only profiles are ever multiplied, however many levels a category has, and
 * the *entries* say where their products are added.
 */

enum { TILE_ROWS = 512, NO_SPLINE = -1 };

typedef struct {
    Vector values;   /* for each response */
    Index spline;    /* which of those that are not zero at the response's time */
    Index first, end; /* its entries */
} Profile;

typedef struct {
    Vector values; /* for each subject */
    Vector codes;
    Index codes_by_subject;
    const int32_t *columns; /* for each level */
    const double *weights;
} Entry;

typedef struct {
    Index n_intervals, count;
    double period;            /* zero for none */
    const double *edges;      /* NULL where there are no curves */
    const double *polynomials; /* for each interval and each of its four splines, in the time since its first edge */
} Splines;

typedef struct {
    Index n_subjects, n_columns;
    const Index *starts;
    Vector time;
    Splines splines;
    Index n_profiles, n_plain; /* the first ones are plain numbers: a column each, whatever the run */
    const Profile *profiles;
    Index n_entries;
    const Entry *entries;
} Design;

/* Each subject's sums: the chosen columns side by side, and the others in compressed rows. */
typedef struct {
    const int32_t *places; /* each column's among the dense ones, or -1 */
    Index width;
    double *dense, *values;
    int32_t *columns;
    Index *ends;
} BySubject;

typedef struct {
    const Design *design;
    Index subject, n_subjects, row, n, n_runs; /* where it lies in the cell, and its size */
    Index *starts, *runs, *first_runs;         /* of subjects and of runs in rows, and of subjects in runs */
    const double **x;                          /* the profiles */
    int32_t *columns, *intervals;
    double *weights; /* like `columns`, for each run and entry */
    double *ones, *changes, *spare, *room;
    Index stride;
    double *sums; /* one subject's, by column; `touched` lists those that are in use */
    int32_t *touched, *is_touched;
    Index n_touched;
} Tile;

/* The k-th of the vectors that `open_tile` was asked for. */
static double *vector(const Tile *tile, Index k) { return tile->room + (tile->design->n_profiles + 3 + k) * tile->stride; }

static Tile open_tile(const Design *design, Index n_vectors, Memory *memory) {
    Index longest = TILE_ROWS, most_runs = TILE_ROWS;
    FOR(i, design->n_subjects) {
        const Index size = design->starts[i + 1] - design->starts[i];
        if (size > longest) longest = size;
    }
    FOR(e, design->n_entries) {
        const Entry *entry = design->entries + e;
        if (design->splines.edges || (entry->codes.data && !entry->codes_by_subject)) most_runs = longest;
    }
    Tile tile = {.design = design, .stride = (longest + 15) / 16 * 16 + 8}; /* vectors fall in different cache sets */
    tile.starts = zeros(memory, TILE_ROWS + 1, sizeof(Index));
    tile.first_runs = zeros(memory, TILE_ROWS + 1, sizeof(Index));
    tile.runs = zeros(memory, most_runs + 1, sizeof(Index));
    tile.x = zeros(memory, design->n_profiles, sizeof(double *));
    tile.columns = zeros(memory, most_runs * design->n_entries, sizeof(int32_t));
    tile.weights = zeros(memory, most_runs * design->n_entries, sizeof(double));
    tile.intervals = zeros(memory, longest, sizeof(int32_t));
    tile.room = zeros(memory, (design->n_profiles + 3 + n_vectors) * tile.stride, sizeof(double));
    tile.sums = zeros(memory, design->n_columns, sizeof(double));
    tile.touched = zeros(memory, design->n_columns, sizeof(int32_t));
    tile.is_touched = zeros(memory, design->n_columns, sizeof(int32_t));
    if (memory->failed) return tile;
    tile.ones = vector(&tile, -1), tile.changes = vector(&tile, -2), tile.spare = vector(&tile, -3);
    FOR(t, longest) tile.ones[t] = 1;
    return tile;
}

/* Leaves each row's time since the first edge of its interval in `spare`. */
static void find_intervals(Tile *tile) {
    const Splines *splines = &tile->design->splines;
    const double *edges = splines->edges, period = splines->period;
    const double *time = load(tile->design->time, tile->row, tile->n, tile->spare);
    int32_t at = 0;
    FOR(t, tile->n) {
        const double folded = period ? time[t] - period * floor((time[t] - edges[0]) / period) : time[t];
        const int32_t before = at;
        while (at + 1 < splines->n_intervals && folded >= edges[at + 1]) at++;
        while (at > 0 && folded < edges[at]) at--;
        tile->changes[t] += at != before;
        tile->intervals[t] = at;
        tile->spare[t] = folded - edges[at];
    }
}

static void find_runs(Tile *tile) {
    const Design *design = tile->design;
    const void *seen = NULL;
    memset(tile->changes, 0, (size_t)tile->n * sizeof(double));
    FOR(e, design->n_entries) {
        const Entry *entry = design->entries + e;
        if (!entry->codes.data || entry->codes_by_subject || entry->codes.data == seen) continue;
        const double *codes = load(entry->codes, tile->row, tile->n, tile->spare);
        for (Index t = 1; t < tile->n; t++) tile->changes[t] += codes[t] != codes[t - 1];
        seen = entry->codes.data;
    }
    if (design->splines.edges) find_intervals(tile);
    tile->n_runs = 0;
    FOR(i, tile->n_subjects) {
        tile->first_runs[i] = tile->n_runs;
        tile->runs[tile->n_runs++] = tile->starts[i];
        if (!seen && !design->splines.edges) continue;
        for (Index t = tile->starts[i] + 1; t < tile->starts[i + 1]; t++) {
            tile->runs[tile->n_runs] = t;
            tile->n_runs += tile->changes[t] > 0;
        }
    }
    tile->first_runs[tile->n_subjects] = tile->n_runs;
    tile->runs[tile->n_runs] = tile->n;
}

static const double *profile_in(const Tile *tile, const Profile *profile, double *room) {
    const double *values = profile->values.data ? load(profile->values, tile->row, tile->n, room) : tile->ones;
    if (profile->spline == NO_SPLINE) return values;
    FOR(r, tile->n_runs) {
        const double *c = tile->design->splines.polynomials + 4 * (4 * tile->intervals[tile->runs[r]] + profile->spline);
        const double c0 = c[0], c1 = c[1], c2 = c[2], c3 = c[3], *u = tile->spare;
        for (Index t = tile->runs[r]; t < tile->runs[r + 1]; t++)
            room[t] = values[t] * (c0 + u[t] * (c1 + u[t] * (c2 + u[t] * c3)));
    }
    return room;
}

static void place_entry(Tile *tile, Index e, Index spline) {
    const Design *design = tile->design;
    const Entry entry = design->entries[e];
    FOR(i, tile->n_subjects) {
        const double value = entry.values.data ? element(entry.values, tile->subject + i) : 1;
        for (Index r = tile->first_runs[i]; r < tile->first_runs[i + 1]; r++) {
            const Index at = entry.codes_by_subject ? tile->subject + i : tile->row + tile->runs[r];
            const Index level = entry.codes.data ? (Index)element(entry.codes, at) : 0;
            Index column = entry.columns[level];
            if (spline != NO_SPLINE) column += (tile->intervals[tile->runs[r]] + spline) % design->splines.count;
            tile->columns[r * design->n_entries + e] = (int32_t)column;
            tile->weights[r * design->n_entries + e] = value * entry.weights[level];
        }
    }
}

/* Move on to the next subjects: as many as fit in TILE_ROWS, and at least one. Zero when none is left. */
static int next_tile(Tile *tile) {
    const Design *design = tile->design;
    tile->subject += tile->n_subjects;
    if (tile->subject == design->n_subjects) return 0;
    const Index *starts = design->starts + tile->subject, left = design->n_subjects - tile->subject;
    Index count = 1;
    while (count < left && starts[count + 1] - starts[0] <= TILE_ROWS) count++;
    tile->n_subjects = count, tile->row = starts[0], tile->n = starts[count] - starts[0];
    FOR(i, count + 1) tile->starts[i] = starts[i] - starts[0];
    find_runs(tile);
    FOR(a, design->n_profiles) {
        const Profile *profile = design->profiles + a;
        tile->x[a] = profile_in(tile, profile, tile->room + a * tile->stride);
        for (Index e = profile->first; e < profile->end; e++) place_entry(tile, e, profile->spline);
    }
    return 1;
}

/* The places in `columns` and `weights` of profile a's entries in run r. */
#define FOR_ENTRIES(e, tile, r, a)                                                                                     \
    for (Index e = (r) * (tile)->design->n_entries + (tile)->design->profiles[a].first,                                \
               e##_end = (r) * (tile)->design->n_entries + (tile)->design->profiles[a].end;                            \
         e < e##_end; e++)

/* Profile a's runs. A plain number needs no break, so it has the whole tile as one. */
#define FOR_RUNS(r, from, to, tile, a)                                                                                 \
    for (Index r = 0, plain = (a) < (tile)->design->n_plain, from = 0, to;                                             \
         from < (tile)->n && (to = plain ? (tile)->n : (tile)->runs[r + 1]); r++, from = to)

/* eta += X theta */
static void add_predictor(const Tile *tile, const double *theta, double *eta) {
    FOR(a, tile->design->n_profiles) FOR_RUNS(r, from, to, tile, a) {
        double coefficient = 0;
        FOR_ENTRIES(e, tile, r, a) coefficient += tile->weights[e] * theta[tile->columns[e]];
        add_multiple(eta + from, coefficient, tile->x[a] + from, to - from);
    }
}

/* total += X'v */
static void add_total(const Tile *tile, const double *v, double *total) {
    FOR(a, tile->design->n_profiles) FOR_RUNS(r, from, to, tile, a) {
        const double sum = dot(tile->x[a] + from, v + from, to - from);
        FOR_ENTRIES(e, tile, r, a) total[tile->columns[e]] += tile->weights[e] * sum;
    }
}

/* Subject i's X'v, into `sums` and `touched`. */
static void sum_subject(Tile *tile, Index i, const double *v) {
    FOR(k, tile->n_touched) tile->sums[tile->touched[k]] = tile->is_touched[tile->touched[k]] = 0;
    tile->n_touched = 0;
    for (Index r = tile->first_runs[i]; r < tile->first_runs[i + 1]; r++) FOR(a, tile->design->n_profiles) {
        const double sum = dot(tile->x[a] + tile->runs[r], v + tile->runs[r], tile->runs[r + 1] - tile->runs[r]);
        FOR_ENTRIES(e, tile, r, a) {
            const int32_t column = tile->columns[e];
            if (!tile->is_touched[column]) tile->is_touched[tile->touched[tile->n_touched++] = column] = 1;
            tile->sums[column] += tile->weights[e] * sum;
        }
    }
}

static void store_subject(const Tile *tile, Index i, BySubject *out) {
    const Index subject = tile->subject + i;
    Index end = out->ends[subject];
    FOR(k, tile->n_touched) {
        const int32_t column = tile->touched[k], place = out->places[column];
        if (place >= 0) out->dense[subject * out->width + place] = tile->sums[column];
        else if (tile->sums[column] != 0) out->columns[end] = column, out->values[end++] = tile->sums[column];
    }
    out->ends[subject + 1] = end;
}

/* Add the product of profiles a and b in run r wherever their entries meet. */
static void scatter(const Tile *tile, Index r, Index a, Index s, Index b, double product, double *half) {
    FOR_ENTRIES(e, tile, r, a) {
        double *row = half + tile->columns[e] * tile->design->n_columns;
        const double multiple = tile->weights[e] * product;
        FOR_ENTRIES(f, tile, s, b) row[tile->columns[f]] += multiple * tile->weights[f];
    }
}

/* half + half' += X'TX. T is symmetric, with a `diagonal`, and perhaps `beside` between each row and the one before.
 * That is zero where a subject begins, and is overwritten.
 */
static void add_gram(const Tile *tile, const double *diagonal, double *beside, double *half) {
    const Index n = tile->n, n_profiles = tile->design->n_profiles;
    if (beside) FOR(r, tile->n_runs) { /* the pairs that lie in two runs */
        const Index t = tile->runs[r];
        if (r > 0 && beside[t] != 0) FOR(a, n_profiles) FOR(b, n_profiles)
            scatter(tile, r, a, r - 1, b, beside[t] * tile->x[a][t] * tile->x[b][t - 1], half);
        beside[t] = 0;
    }
    FOR(a, n_profiles) {
        const double *restrict x = tile->x[a];
        double *restrict product = tile->spare;
        FOR(t, n) product[t] = diagonal[t] * x[t];
        if (beside) {
            for (Index t = 1; t < n; t++) product[t] += beside[t] * x[t - 1];
            for (Index t = 1; t < n; t++) product[t - 1] += beside[t] * x[t];
        }
        FOR_RUNS(r, from, to, tile, a) FOR(b, a + 1) {
            const double sum = dot(product + from, tile->x[b] + from, to - from);
            scatter(tile, r, a, r, b, a == b ? sum / 2 : sum, half);
        }
    }
}

/* Any of the three products, over a whole cell. Each is left out where its input is NULL. */
typedef struct {
    const Design *design;
    const double *theta, *weights, *values;
    double *eta, *half;
    BySubject *by_subject;
} Products;

static int products(const Products *job) {
    Memory memory = {0};
    Tile tile = open_tile(job->design, 0, &memory);
    while (!memory.failed && next_tile(&tile)) {
        if (job->theta) add_predictor(&tile, job->theta, job->eta + tile.row);
        if (job->weights) add_gram(&tile, job->weights + tile.row, NULL, job->half);
        if (job->values) FOR(i, tile.n_subjects) {
            sum_subject(&tile, i, job->values + tile.row);
            store_subject(&tile, i, job->by_subject);
        }
    }
    return release(&memory);
}
