/* X, a tile of whole subjects at a time, and its three products.
 *
 * Within a tile, a *run* is some rows of one subject in which no category and no spline interval changes. There, each
 * column of X that is not zero is a weight times a *profile*: a vector along the rows, which is all ones, a number, a
 * spline, or a number times a spline. So only profiles are ever multiplied, however many levels a category has, and
 * the *entries* say where their products are added. A category of few levels that changes within subjects would make
 * runs too short, so it has a profile for each level instead.
 */

enum { TILE_ROWS = 512, NO_SPLINE = -1 };

typedef struct {
    Vector values;    /* for each response */
    Vector codes;     /* with these, it is zero wherever they are not `level` */
    Index level;
    Index spline;     /* which of those that are not zero at the response's time */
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
    Vector time, clock_time; /* for lags, and for the splines */
    Splines splines;
    Index n_profiles, n_plain; /* the first ones are plain numbers, each with one entry for all runs */
    const Profile *profiles;
    Index n_entries;
    const Entry *entries;
} Design;

/* Each subject's sums: the chosen columns side by side, and the others in compressed rows. */
typedef struct {
    const int32_t *places; /* each column's among the dense ones, or -1 */
    Index width, capacity; /* of `dense`, and of `values` and `columns` */
    double *dense, *values;
    int32_t *columns;
    Index *ends;     /* NULL where every column is dense */
    Index n_entries; /* so far, in the compressed rows */
} BySubject;

typedef struct {
    const Design *design;
    Index subject, n_subjects, row, n, n_runs; /* where it lies in the cell, and its size */
    Index *starts, *runs, *first_runs;         /* of subjects and of runs in rows, and of subjects in runs */
    const double **x;                          /* the profiles, and then three more of ones */
    double *dots;                              /* one for each of those */
    int32_t *columns, *intervals;
    double *weights; /* like `columns`, for each run and entry */
    double *ones, *zeros, *changes, *scratch, *room;
    Index stride;
    double *sums;     /* one subject's, by column; `touched` lists those that are in use */
    double *gathered; /* room for just those */
    int32_t *touched, *is_touched;
    Index n_touched;
    const double *inverse; /* a symmetric C; or NULL where no `shares` are wanted */
    double *shares;        /* for all the subjects */
} Tile;

/* The k-th of the vectors that `open_tile` was asked for. */
static double *vector(const Tile *tile, Index k) {
    return tile->room + (tile->design->n_profiles + 4 + k) * tile->stride;
}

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
    tile.x = zeros(memory, design->n_profiles + 3, sizeof(double *));
    tile.dots = zeros(memory, design->n_profiles + 3, sizeof(double));
    tile.columns = zeros(memory, most_runs * design->n_entries, sizeof(int32_t));
    tile.weights = zeros(memory, most_runs * design->n_entries, sizeof(double));
    tile.intervals = zeros(memory, longest, sizeof(int32_t));
    tile.room = zeros(memory, (design->n_profiles + 4 + n_vectors) * tile.stride, sizeof(double));
    tile.sums = zeros(memory, design->n_columns, sizeof(double));
    tile.gathered = zeros(memory, design->n_columns, sizeof(double));
    tile.touched = zeros(memory, design->n_columns, sizeof(int32_t));
    tile.is_touched = zeros(memory, design->n_columns, sizeof(int32_t));
    if (memory->failed) return tile;
    tile.ones = vector(&tile, -1), tile.changes = vector(&tile, -2), tile.scratch = vector(&tile, -3);
    tile.zeros = vector(&tile, -4);
    FOR(t, longest) tile.ones[t] = 1;
    FOR(a, design->n_plain) {
        tile.touched[tile.n_touched++] = tile.columns[a] = design->entries[a].columns[0];
        tile.weights[a] = design->entries[a].weights[0];
    }
    FOR(k, 3) tile.x[design->n_profiles + k] = tile.ones;
    return tile;
}

/* Leaves each row's time since the first edge of its interval in `scratch`, for `profile_in`. */
static void find_intervals(Tile *tile) {
    const Splines *splines = &tile->design->splines;
    const double *edges = splines->edges, period = splines->period;
    const double *time = load(tile->design->clock_time, tile->row, tile->n, tile->scratch);
    int32_t at = 0;
    FOR(t, tile->n) {
        const double folded = period > 0 ? time[t] - period * floor((time[t] - edges[0]) / period) : time[t];
        const int32_t before = at;
        while (at + 1 < splines->n_intervals && folded >= edges[at + 1]) at++;
        while (at > 0 && folded < edges[at]) at--;
        tile->changes[t] += at != before;
        tile->intervals[t] = at;
        tile->scratch[t] = folded - edges[at];
    }
}

static void find_runs(Tile *tile) {
    const Design *design = tile->design;
    const void *seen = NULL;
    memset(tile->changes, 0, (size_t)tile->n * sizeof(double));
    FOR(e, design->n_entries) {
        const Entry *entry = design->entries + e;
        if (!entry->codes.data || entry->codes_by_subject || entry->codes.data == seen) continue;
        const double *codes = load(entry->codes, tile->row, tile->n, tile->scratch);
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
    if (profile->codes.data) {
        const double *codes = load(profile->codes, tile->row, tile->n, tile->changes), level = (double)profile->level;
        EACH(t, 0, tile->n) room[t] = codes[t] == level ? values[t] : 0;
        values = room;
    }
    if (profile->spline == NO_SPLINE) return values;
    FOR(r, tile->n_runs) {
        const Index interval = tile->intervals[tile->runs[r]];
        const double *c = tile->design->splines.polynomials + 4 * (4 * interval + profile->spline);
        const double c0 = c[0], c1 = c[1], c2 = c[2], c3 = c[3], *u = tile->scratch;
        for (Index t = tile->runs[r]; t < tile->runs[r + 1]; t++)
            room[t] = values[t] * (c0 + u[t] * (c1 + u[t] * (c2 + u[t] * c3)));
    }
    return room;
}

static void place_entry(Tile *tile, Index e, Index spline) {
    const Design *design = tile->design;
    const Entry entry = design->entries[e];
    const Index n_entries = design->n_entries, n = tile->n_subjects;
    double value_room[TILE_ROWS], code_room[TILE_ROWS];
    const double *values = entry.values.data ? load(entry.values, tile->subject, n, value_room) : tile->ones;
    const double *codes = entry.codes_by_subject ? load(entry.codes, tile->subject, n, code_room) : NULL;
    FOR(i, n) for (Index r = tile->first_runs[i]; r < tile->first_runs[i + 1]; r++) {
        const Index row = tile->runs[r];
        const Index level = (Index)(codes ? codes[i] : entry.codes.data ? element(entry.codes, tile->row + row) : 0);
        Index column = entry.columns[level];
        if (spline != NO_SPLINE) column += (tile->intervals[row] + spline) % design->splines.count;
        tile->columns[r * n_entries + e] = (int32_t)column;
        tile->weights[r * n_entries + e] = values[i] * entry.weights[level];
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
        if (a < design->n_plain) continue;
        for (Index e = profile->first; e < profile->end; e++) place_entry(tile, e, profile->spline);
    }
    return 1;
}

/* A plain number needs no break, so it has the whole tile as its one run. */
static inline int is_plain(const Tile *tile, Index a) { return a < tile->design->n_plain; }
static inline Index count_runs(const Tile *tile, Index a) { return is_plain(tile, a) ? 1 : tile->n_runs; }
static inline Index end_of_run(const Tile *tile, Index a, Index r) {
    return is_plain(tile, a) ? tile->n : tile->runs[r + 1];
}

typedef struct {
    const int32_t *columns;
    const double *weights;
    Index count;
} Entries;

/* Those of profile a in run r. */
static inline Entries entries_of(const Tile *tile, Index a, Index r) {
    const Profile *profile = tile->design->profiles + a;
    const Index at = profile->first + (is_plain(tile, a) ? 0 : r * tile->design->n_entries);
    return (Entries){tile->columns + at, tile->weights + at, profile->end - profile->first};
}

/* Into `dots`, the sum over a range of v times each of the first profiles. */
static inline void find_dots(const Tile *tile, const double *v, Index n_profiles, Index from, Index to) {
    if (to - from == 1) FOR(a, n_profiles) tile->dots[a] = v[from] * tile->x[a][from];
    else for (Index a = 0; a < n_profiles; a += 4) four_dots(v, tile->x + a, from, to, tile->dots + a);
}

/* eta += X theta */
static void add_predictor(const Tile *tile, const double *theta, double *eta) {
    FOR(a, tile->design->n_profiles) FOR(r, count_runs(tile, a)) {
        const Entries entries = entries_of(tile, a, r);
        const Index from = tile->runs[r];
        double coefficient = 0;
        FOR(e, entries.count) coefficient += entries.weights[e] * theta[entries.columns[e]];
        add_multiple(eta + from, coefficient, tile->x[a] + from, end_of_run(tile, a, r) - from);
    }
}

static inline void add_at(Entries entries, double multiple, double *to) {
    FOR(e, entries.count) to[entries.columns[e]] += entries.weights[e] * multiple;
}

/* to += multiple times the plain numbers' `dots`, each in its column. */
static inline void add_plain(const Tile *tile, double multiple, double *restrict to) {
    const int32_t *columns = tile->columns;
    const double *weights = tile->weights, *dots = tile->dots;
    FOR(a, tile->design->n_plain) to[columns[a]] += multiple * weights[a] * dots[a];
}

/* Into `dots`, the sum over run r of v times each profile that is not plain. */
static inline void find_other_dots(const Tile *tile, const double *v, Index r) {
    const Index from = tile->runs[r], to = tile->runs[r + 1], first = tile->design->n_plain, end = tile->design->n_profiles;
    if (to - from == 1) for (Index a = first; a < end; a++) tile->dots[a] = v[from] * tile->x[a][from];
    else for (Index a = first; a < end; a += 4) four_dots(v, tile->x + a, from, to, tile->dots + a);
}

/* total += X'v */
static void add_total(const Tile *tile, const double *v, double *total) {
    const Index n_plain = tile->design->n_plain, n_profiles = tile->design->n_profiles;
    find_dots(tile, v, n_plain, 0, tile->n);
    add_plain(tile, 1, total);
    if (n_profiles > n_plain) FOR(r, tile->n_runs) {
        find_other_dots(tile, v, r);
        for (Index a = n_plain; a < n_profiles; a++) add_at(entries_of(tile, a, r), tile->dots[a], total);
    }
}

/* Subject i's X'v, into `sums` and `touched`. The plain numbers' columns stay first in that list. */
static void sum_subject(Tile *tile, Index i, const double *v) {
    const Index n_plain = tile->design->n_plain, n_profiles = tile->design->n_profiles;
    int32_t *restrict touched = tile->touched, *restrict is_touched = tile->is_touched;
    double *restrict sums = tile->sums;
    Index n_touched = n_plain;
    FOR(k, tile->n_touched) sums[touched[k]] = 0, is_touched[touched[k]] = k < n_plain;
    find_dots(tile, v, n_plain, tile->starts[i], tile->starts[i + 1]);
    add_plain(tile, 1, sums);
    for (Index r = tile->first_runs[i]; r < tile->first_runs[i + 1]; r++) {
        find_other_dots(tile, v, r);
        for (Index a = n_plain; a < n_profiles; a++) {
            const Entries entries = entries_of(tile, a, r);
            FOR(e, entries.count) {
                const int32_t column = entries.columns[e];
                sums[column] += entries.weights[e] * tile->dots[a];
                if (!is_touched[column]) is_touched[column] = 1, touched[n_touched++] = column;
            }
        }
    }
    tile->n_touched = n_touched;
}

/* Entries for which there is no room are counted in `n_entries` and not written, so the caller sees the shortage. */
static void store_subject(const Tile *tile, Index i, BySubject *out) {
    const Index subject = tile->subject + i;
    Index end = out->n_entries;
    FOR(k, tile->n_touched) {
        const int32_t column = tile->touched[k], place = out->places[column];
        if (place >= 0) {
            out->dense[subject * out->width + place] = tile->sums[column];
        } else if (tile->sums[column] != 0) {
            if (end < out->capacity) out->columns[end] = column, out->values[end] = tile->sums[column];
            end++;
        }
    }
    out->n_entries = end;
    if (out->ends) out->ends[subject + 1] = end;
}

/* Add a product of two profiles wherever their entries meet. */
static inline void scatter(const Tile *tile, Entries left, Entries right, double product, double *half) {
    FOR(e, left.count) add_at(right, left.weights[e] * product, half + left.columns[e] * tile->design->n_columns);
}

/* half + half' += X'TX, for a band T. Its `beside` is zero where a subject begins, and is overwritten. */
static void add_gram(const Tile *tile, const double *diagonal, double *beside, double *half) {
    const Index n = tile->n, n_profiles = tile->design->n_profiles, p = tile->design->n_columns;
    if (beside) FOR(r, tile->n_runs) { /* the pairs that lie in two runs */
        const Index t = tile->runs[r];
        if (r > 0 && beside[t] != 0) FOR(a, n_profiles) FOR(b, n_profiles) {
            const double product = beside[t] * tile->x[a][t] * tile->x[b][t - 1];
            scatter(tile, entries_of(tile, a, r), entries_of(tile, b, r - 1), product, half);
        }
        beside[t] = 0;
    }
    FOR(a, n_profiles) {
        double *product = tile->scratch;
        multiply_by_band(diagonal, beside, tile->x[a], n, product);
        FOR(r, count_runs(tile, a)) {
            find_dots(tile, product, a + 1, tile->runs[r], end_of_run(tile, a, r));
            tile->dots[a] /= 2;
            const Entries own = entries_of(tile, a, r);
            const Index first = is_plain(tile, a) ? 0 : tile->design->n_plain;
            if (first) FOR(e, own.count) add_plain(tile, own.weights[e], half + own.columns[e] * p);
            for (Index b = first; b <= a; b++) scatter(tile, own, entries_of(tile, b, r), tile->dots[b], half);
        }
    }
}

/* The sum of C wherever the entries of two profiles meet, each times their weights. */
static inline double gather(const Tile *tile, Entries left, Entries right) {
    double total = 0;
    FOR(e, left.count) {
        const double *row = tile->inverse + left.columns[e] * tile->design->n_columns;
        FOR(f, right.count) total += left.weights[e] * right.weights[f] * row[right.columns[f]];
    }
    return total;
}

/* shares += each subject's trace(C X'TX), by the steps of `add_gram`. It overwrites `beside` too, so it takes a copy. */
static void add_shares(const Tile *tile, const double *diagonal, const double *band, double *traces, double *beside) {
    const Index n = tile->n, n_profiles = tile->design->n_profiles, n_plain = tile->design->n_plain;
    double *product = tile->scratch, *partner = tile->changes;
    memset(traces, 0, (size_t)n * sizeof(double));
    if (band) memcpy(beside, band, (size_t)n * sizeof(double));
    if (band) FOR(r, tile->n_runs) {
        const Index t = tile->runs[r];
        if (r > 0 && beside[t] != 0) FOR(a, n_profiles) FOR(b, n_profiles) {
            const double weight = gather(tile, entries_of(tile, a, r), entries_of(tile, b, r - 1));
            traces[t] += 2 * weight * beside[t] * tile->x[a][t] * tile->x[b][t - 1];
        }
        beside[t] = 0;
    }
    FOR(a, n_profiles) {
        multiply_by_band(diagonal, band ? beside : NULL, tile->x[a], n, product);
        if (is_plain(tile, a)) {
            memset(partner, 0, (size_t)n * sizeof(double));
            FOR(b, a + 1) {
                const double weight = gather(tile, entries_of(tile, a, 0), entries_of(tile, b, 0));
                add_multiple(partner, b < a ? 2 * weight : weight, tile->x[b], n);
            }
            EACH(t, 0, n) traces[t] += product[t] * partner[t];
        } else FOR(r, tile->n_runs) {
            find_dots(tile, product, a + 1, tile->runs[r], tile->runs[r + 1]);
            tile->dots[a] /= 2;
            const Entries own = entries_of(tile, a, r);
            double total = 0;
            FOR(e, own.count) {
                const double *row = tile->inverse + own.columns[e] * tile->design->n_columns;
                double of_plain = 0;
                FOR(b, n_plain) of_plain += row[tile->columns[b]] * tile->weights[b] * tile->dots[b];
                total += own.weights[e] * of_plain;
            }
            for (Index b = n_plain; b <= a; b++) total += gather(tile, own, entries_of(tile, b, r)) * tile->dots[b];
            traces[tile->runs[r]] += 2 * total;
        }
    }
    FOR(i, tile->n_subjects) {
        const Index from = tile->starts[i], size = tile->starts[i + 1] - from;
        double total = 0;
        if (size < 32) FOR(t, size) total += traces[from + t];
        tile->shares[tile->subject + i] += size < 32 ? total : dot(traces + from, tile->ones, size);
    }
}

/* Any of the products, over a whole cell. Each is left out where its output is NULL. */
typedef struct {
    const Design *design;
    const double *theta, *weights, *inverse;
    Vector values; /* none is all ones */
    double *eta, *half, *shares;
    BySubject *by_subject;
} Products;

static int products(const Products *job) {
    Memory memory = {0};
    Tile tile = open_tile(job->design, 1, &memory);
    tile.inverse = job->inverse, tile.shares = job->shares;
    while (!memory.failed && next_tile(&tile)) {
        if (job->eta) add_predictor(&tile, job->theta, job->eta + tile.row);
        if (job->half) add_gram(&tile, job->weights + tile.row, NULL, job->half);
        if (job->shares) add_shares(&tile, job->weights + tile.row, NULL, vector(&tile, 0), NULL);
        const double *values = load(job->values, tile.row, tile.n, vector(&tile, 0));
        if (job->by_subject) FOR(i, tile.n_subjects) {
            sum_subject(&tile, i, values ? values : tile.ones);
            store_subject(&tile, i, job->by_subject);
        }
    }
    return release(&memory);
}
