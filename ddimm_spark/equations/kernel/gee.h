/* GEE's equations on one cell at one point. `working.evaluate_chunk` is the same in NumPy, and says what the sums are. */

enum { IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE, SQRT };
enum { INDEPENDENCE, EXCHANGEABLE, AR1 };
enum { ALPHA, SCALE, RHO, N_NUISANCE }; /* those that the model has follow the mean's parameters, in this order */

typedef struct {
    Vector outcome, offset, weights, counts, spread, sampling;
} Columns;

typedef struct {
    Index link, estimates_alpha, correlation;
    double least_eta, most_eta;
} Model;

typedef struct {
    const Design *design;
    Columns columns;
    Model model;
    Index n_parameters;
    const double *params, *inverse;
    double variance[3];   /* a polynomial in the mean */
    double log_rho, unit; /* AR(1): the correlation is rho at a lag of `unit` */

    double *sums; /* the scores' totals, their sums of squares, and then the sensitivity's rows */
    double *sum_of_squares;
    double *shares; /* each subject's trace(inverse times its part of the mean's sensitivity); NULL with no inverse */
    BySubject *scores;
} Gee;

/* Where a nuisance parameter that the model has stands among all the parameters. Without alpha the others move up. */
static inline Index place_of(const Gee *gee, Index nuisance) {
    return gee->design->n_columns + (gee->model.estimates_alpha ? nuisance : nuisance - 1);
}

/* The sensitivity's row for the equation at a place, and for that of a nuisance parameter. */
static inline double *row_of(const Gee *gee, Index place) { return gee->sums + (2 + place) * gee->n_parameters; }
static inline double *slopes_of(const Gee *gee, Index nuisance) { return row_of(gee, place_of(gee, nuisance)); }

/* A tile's responses. Derivatives carry a minus sign. To stay in cache, a step borrows vectors that are not yet filled
 * or no longer needed, under names of its own.
 */
typedef struct {
    const double *count, *mass;  /* how many responses an entry stands for, and that times its sampling weight */
    double *factor, *e;          /* X times the factor is the derivative of the mean, over its standard deviation */
    double *slope;               /* of e, in the linear predictor */
    double *squares;             /* e^2, with the spread within the entry, times the mass */
    double *share;               /* the derivative of log(variance) in alpha */
    double *solved, *partners;   /* inv(R) e, and the sum of e over those that a response is paired with */
    double *diagonal, *beside;   /* of inv(R) */
    double *expected, *work;     /* the correlation with the response before, times the mass */
    double *half;                /* for all tiles: half + half' is the sensitivity of the mean's equations */
} Responses;

enum { N_OWN = 14, N_VECTORS = N_OWN + 4 };

/* From the linear predictor in `mean`, the mean and its derivative. */
static void invert_link(const Gee *gee, Index n, double *mean, double *gradient) {
    const double least = gee->model.least_eta, most = gee->model.most_eta;
    switch (gee->model.link) {
    case IDENTITY: EACH(t, 0, n) gradient[t] = 1; break;
    case LOG: EACH(t, 0, n) mean[t] = gradient[t] = exponential(clip(mean[t], least, most)); break;
    case LOGIT:
        EACH(t, 0, n) {
            const double odds = exponential(clip(mean[t], least, most)), complement = 1 / (1 + odds);
            mean[t] = odds * complement, gradient[t] = mean[t] * complement;
        }
        break;
    case PROBIT:
        EACH(t, 0, n) mean[t] = clip(mean[t], least, most);
        EACH(t, 0, n) gradient[t] = exponential(-mean[t] * mean[t] / 2) * 0.3989422804014327;
        FOR(t, n) mean[t] = erfc(-mean[t] * 0.7071067811865476) / 2;
        break;
    case CLOGLOG:
        EACH(t, 0, n) mean[t] = exponential(clip(mean[t], least, most));
        EACH(t, 0, n) gradient[t] = mean[t] * exponential(-mean[t]);
        FOR(t, n) mean[t] = -expm1(-mean[t]);
        break;
    case INVERSE: EACH(t, 0, n) mean[t] = 1 / mean[t], gradient[t] = -mean[t] * mean[t]; break;
    default: EACH(t, 0, n) gradient[t] = 2 * mean[t], mean[t] *= mean[t];
    }
}

/* Pearson's residuals, and the slopes in the mean of the equations for the scale and alpha. */
static void find_residuals(const Gee *gee, const Tile *tile, const Responses *to) {
    const Index n = tile->n;
    const double *y = load(gee->columns.outcome, tile->row, n, vector(tile, N_OWN));
    const double *offset = load(gee->columns.offset, tile->row, n, vector(tile, N_OWN + 1));
    const double *weights = load(gee->columns.weights, tile->row, n, vector(tile, N_OWN + 2));
    const double *spread = load(gee->columns.spread, tile->row, n, vector(tile, N_OWN + 3));
    const double v0 = gee->variance[0], v1 = gee->variance[1], v2 = gee->variance[2], *mass = to->mass;
    double *mean = to->solved, *gradient = to->partners, *work = to->work;
    double *root = to->diagonal, *log_slope = to->beside; /* all four are free until later */
    double *e = to->e, *factor = to->factor, *slope = to->slope;
    double *squares = to->squares, *share = to->share;

    EACH(t, 0, n) mean[t] = offset ? offset[t] : 0;
    add_predictor(tile, gee->params, mean);
    invert_link(gee, n, mean, gradient);
    if (!weights) weights = tile->ones;
    EACH(t, 0, n) {
        const double precision = v0 > 0 || mean[t] > 0 ? 1 / (v0 + mean[t] * (v1 + v2 * mean[t])) : NAN;
        const double error = y[t] - mean[t];
        root[t] = sqrt(weights[t] * precision), log_slope[t] = (v1 + 2 * v2 * mean[t]) * precision;
        e[t] = error * root[t], factor[t] = gradient[t] * root[t];
        slope[t] = factor[t] * (1 + error * log_slope[t] / 2);
        squares[t] = mass[t] * e[t] * e[t], work[t] = 2 * mass[t] * e[t] * slope[t];
    }
    if (spread) EACH(t, 0, n) {
        const double within = mass[t] * spread[t] * root[t] * root[t];
        squares[t] += within, work[t] += within * gradient[t] * log_slope[t];
    }
    add_total(tile, work, slopes_of(gee, SCALE));
    if (!gee->model.estimates_alpha) return;
    EACH(t, 0, n) share[t] = mean[t] / (v1 + v2 * mean[t]);
    EACH(t, 0, n) work[t] = mass[t] * share[t] * gradient[t] * log_slope[t];
    add_total(tile, work, slopes_of(gee, ALPHA));
}

/* The sum of mass (z - r z_before)^2 / (1 - r^2) is z' inv(R) z. Returns the slope in rho of the sum of `expected`. */
static double apply_ar1(const Gee *gee, const Tile *tile, const Responses *to) {
    const Index n = tile->n;
    const double *time = load(gee->design->time, tile->row, n, vector(tile, N_OWN)), *mass = to->mass, *e = to->e;
    double *lag = to->work, *r = vector(tile, N_OWN + 1), *paired = vector(tile, N_OWN + 2);
    double *diagonal = to->diagonal, *beside = to->beside, *expected = to->expected;
    double *solved = to->solved, *partners = to->partners;
    const double unit = gee->unit, per_step = gee->log_rho / unit, rho = gee->params[place_of(gee, RHO)];

    EACH(t, 1, n) lag[t] = time[t] - time[t - 1];
    FOR(i, tile->n_subjects) lag[tile->starts[i]] = 0;
    Index n_uneven = 0;
    EACH(t, 0, n) {
        r[t] = lag[t] > 0 ? rho : 0, paired[t] = lag[t] > 0 ? mass[t] : 0;
        n_uneven += lag[t] > 0 && lag[t] != unit;
    }
    if (n_uneven) EACH(t, 0, n) r[t] = lag[t] > 0 ? exponential(lag[t] * per_step) : 0;
    if (n_uneven && rho < 0) EACH(t, 0, n) r[t] = lag[t] == 2 * floor(lag[t] / 2) ? r[t] : -r[t];
    EACH(t, 0, n) {
        diagonal[t] = mass[t] / (1 - r[t] * r[t]), beside[t] = -r[t] * diagonal[t];
        expected[t] = mass[t] * r[t];
    }
    EACH(t, 1, n) diagonal[t - 1] -= r[t] * beside[t];
    multiply_by_band(diagonal, beside, e, n, solved);
    multiply_by_band(tile->zeros, paired, e, n, partners);
    if (rho != 0) return dot(expected, lag, n) / (unit * rho);
    EACH(t, 0, n) lag[t] = lag[t] == 1;
    return dot(mass, lag, n);
}

/* inv(R) = (I - s 11') / (1 - rho), with s = rho / (1 + (m - 1) rho). The part in 11' goes straight to `half`. */
static double apply_exchangeable(const Gee *gee, Tile *tile, const Responses *to) {
    const double rho = gee->params[place_of(gee, RHO)], within = 1 / (1 - rho), *mass = to->mass, *e = to->e;
    double all_pairs = 0;
    EACH(t, 0, tile->n) {
        to->diagonal[t] = mass[t] * within, to->work[t] = mass[t] * to->factor[t];
        to->partners[t] = mass[t] * e[t], to->expected[t] = 0;
    }
    FOR(i, tile->n_subjects) {
        const Index from = tile->starts[i], size = tile->starts[i + 1] - from;
        const double *counted[4] = {to->count, mass, to->partners, tile->ones};
        double sums[4];
        four_dots(tile->ones, counted, from, from + size, sums);
        const double m = sums[0], weight = sums[1] / m, s = rho / (1 + (m - 1) * rho);
        const double per_weight = weight != 0 ? 1 / weight : 0, sum = sums[2] * per_weight;
        for (Index t = from; t < from + size; t++)
            to->solved[t] = to->diagonal[t] * (e[t] - s * sum), to->partners[t] = mass[t] * (sum - e[t]);
        to->expected[from] = weight * m * (m - 1) / 2 * rho, all_pairs += weight * m * (m - 1) / 2;
        sum_subject(tile, i, to->work);
        const int32_t *touched = tile->touched;
        const double between = -s * within * per_weight;
        double *restrict own = tile->gathered;
        FOR(k, tile->n_touched) own[k] = tile->sums[touched[k]];
        FOR(k, tile->n_touched) {
            double *restrict row = to->half + touched[k] * gee->design->n_columns;
            const double multiple = between * own[k];
            FOR(l, k) row[touched[l]] += multiple * own[l];
            row[touched[k]] += multiple * own[k] / 2;
        }
        if (gee->shares) FOR(k, tile->n_touched) {
            const double *row = gee->inverse + touched[k] * gee->design->n_columns;
            double total = row[touched[k]] * own[k] / 2;
            FOR(l, k) total += row[touched[l]] * own[l];
            gee->shares[tile->subject + i] += 2 * between * own[k] * total;
        }
    }
    return all_pairs;
}

static void apply_correlation(const Gee *gee, Tile *tile, const Responses *to) {
    const Index n = tile->n;
    if (gee->model.correlation == INDEPENDENCE) {
        EACH(t, 0, n) to->diagonal[t] = to->mass[t], to->solved[t] = to->mass[t] * to->e[t];
        return;
    }
    double *of_rho = slopes_of(gee, RHO);
    const double slope = gee->model.correlation == AR1 ? apply_ar1(gee, tile, to) : apply_exchangeable(gee, tile, to);
    of_rho[place_of(gee, RHO)] += slope;
    of_rho[place_of(gee, SCALE)] += dot(to->expected, tile->ones, n);
    EACH(t, 0, n) to->work[t] = to->slope[t] * to->partners[t];
    add_total(tile, to->work, of_rho);
    if (!gee->model.estimates_alpha) return;
    EACH(t, 0, n) to->work[t] = to->e[t] * to->share[t] / 2;
    of_rho[place_of(gee, ALPHA)] += dot(to->work, to->partners, n);
}

static void add_sensitivity(const Gee *gee, const Tile *tile, const Responses *of) {
    const Index n = tile->n;
    const double *factor = of->factor;
    EACH(t, 0, n) of->diagonal[t] *= factor[t] * factor[t];
    if (gee->model.correlation == AR1) EACH(t, 1, n) of->beside[t] *= factor[t] * factor[t - 1];
    double *beside = gee->model.correlation == AR1 ? of->beside : NULL;
    if (gee->shares) add_shares(tile, of->diagonal, beside, vector(tile, N_OWN), vector(tile, N_OWN + 1));
    add_gram(tile, of->diagonal, beside, of->half);
    slopes_of(gee, SCALE)[place_of(gee, SCALE)] += dot(of->mass, tile->ones, n);
    *gee->sum_of_squares += dot(of->squares, tile->ones, n);
    if (!gee->model.estimates_alpha) return;
    EACH(t, 0, n) of->work[t] = of->mass[t] * of->share[t];
    slopes_of(gee, ALPHA)[place_of(gee, ALPHA)] += dot(of->work, of->share, n);
    slopes_of(gee, SCALE)[place_of(gee, ALPHA)] += dot(of->squares, of->share, n);
}

static void add_scores(const Gee *gee, Tile *tile, const Responses *of) {
    const Index n = tile->n;
    const double scale = gee->params[place_of(gee, SCALE)];
    double *total = gee->sums, *squares = gee->sums + gee->n_parameters;
    BySubject *out = gee->scores;
    const double *none = tile->zeros, *terms[4] = {none, of->squares, none, none}; /* a term a response */
    EACH(t, 0, n) of->solved[t] *= of->factor[t];
    if (gee->model.estimates_alpha) {
        EACH(t, 0, n) of->share[t] *= of->squares[t] - of->mass[t];
        terms[ALPHA] = of->share;
    }
    EACH(t, 0, n) of->squares[t] -= scale * of->mass[t];
    if (gee->model.correlation != INDEPENDENCE) {
        EACH(t, 0, n) of->partners[t] = of->e[t] * of->partners[t] / 2 - scale * of->expected[t];
        terms[RHO] = of->partners;
    }
    FOR(i, tile->n_subjects) {
        sum_subject(tile, i, of->solved);
        FOR(k, tile->n_touched) {
            const double score = tile->sums[tile->touched[k]];
            total[tile->touched[k]] += score, squares[tile->touched[k]] += score * score;
        }
        store_subject(tile, i, out);
        double scores[4];
        four_dots(tile->ones, terms, tile->starts[i], tile->starts[i + 1], scores);
        FOR(k, N_NUISANCE) {
            if (terms[k] == none) continue;
            const Index at = place_of(gee, k);
            total[at] += scores[k], squares[at] += scores[k] * scores[k];
            out->dense[(tile->subject + i) * out->width + out->places[at]] = scores[k];
        }
    }
}

static int evaluate_gee(const Gee *gee) {
    Memory memory = {0};
    const Index p = gee->design->n_columns;
    double *half = zeros(&memory, p * p, sizeof(double));
    Tile tile = open_tile(gee->design, N_VECTORS, &memory);
    tile.inverse = gee->inverse, tile.shares = gee->shares;
    while (!memory.failed && next_tile(&tile)) {
        Responses responses = {
            .factor = vector(&tile, 0), .e = vector(&tile, 1), .slope = vector(&tile, 2), .squares = vector(&tile, 3),
            .share = vector(&tile, 4), .solved = vector(&tile, 5), .partners = vector(&tile, 6),
            .diagonal = vector(&tile, 7), .beside = vector(&tile, 8), .work = vector(&tile, 9),
            .expected = vector(&tile, 10), .half = half,
        };
        const double *sampling = load(gee->columns.sampling, tile.row, tile.n, vector(&tile, 11));
        const double *counts = load(gee->columns.counts, tile.row, tile.n, vector(&tile, 12));
        responses.count = counts ? counts : tile.ones;
        responses.mass = sampling ? vector(&tile, 13) : responses.count;
        if (sampling) EACH(t, 0, tile.n) vector(&tile, 13)[t] = sampling[t] * responses.count[t];

        find_residuals(gee, &tile, &responses);
        apply_correlation(gee, &tile, &responses);
        add_sensitivity(gee, &tile, &responses);
        add_scores(gee, &tile, &responses);
    }
    if (!memory.failed) FOR(k, p) FOR(l, p) row_of(gee, k)[l] = half[k * p + l] + half[l * p + k];
    return release(&memory);
}
