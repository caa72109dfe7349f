/* Columns of numbers as NumPy holds them, and the short loops from which all else is built. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t Index;

enum { INT8, INT16, INT32, INT64, FLOAT32, FLOAT64 };

typedef struct {
    const void *data; /* NULL where there is no such column */
    Index type;
} Vector;

#define FOR(i, n) for (Index i = 0; i < (n); i++)

/* A loop in which no turn reads what another writes, so that the compiler need not check before it uses vectors. */
#ifdef __clang__
#define EACH(t, from, to) _Pragma("clang loop vectorize(assume_safety)") for (Index t = (from); t < (to); t++)
#else
#define EACH(t, from, to) _Pragma("GCC ivdep") for (Index t = (from); t < (to); t++)
#endif

static inline double element(Vector v, Index at) {
    switch (v.type) {
    case INT8: return ((const int8_t *)v.data)[at];
    case INT16: return ((const int16_t *)v.data)[at];
    case INT32: return ((const int32_t *)v.data)[at];
    case INT64: return (double)((const int64_t *)v.data)[at];
    case FLOAT32: return ((const float *)v.data)[at];
    default: return ((const double *)v.data)[at];
    }
}

/* n values from `first` on, as doubles: where they are, or else converted into `room`. NULL for no column. */
static const double *load(Vector v, Index first, Index n, double *restrict room) {
    if (!v.data) return NULL;
    switch (v.type) {
    case INT8: FOR(t, n) room[t] = ((const int8_t *)v.data)[first + t]; break;
    case INT16: FOR(t, n) room[t] = ((const int16_t *)v.data)[first + t]; break;
    case INT32: FOR(t, n) room[t] = ((const int32_t *)v.data)[first + t]; break;
    case INT64: FOR(t, n) room[t] = (double)((const int64_t *)v.data)[first + t]; break;
    case FLOAT32: FOR(t, n) room[t] = ((const float *)v.data)[first + t]; break;
    default: return (const double *)v.data + first;
    }
    return room;
}

/* Running sums side by side, in the vector type that gcc and clang share. Left to itself, clang mixes up their lanes. */
typedef double Lanes __attribute__((vector_size(4 * sizeof(double))));

static inline void add_products(Lanes *sums, const double *a, const double *b) {
    Lanes of_a, of_b;
    memcpy(&of_a, a, sizeof of_a);
    memcpy(&of_b, b, sizeof of_b);
    *sums += of_a * of_b;
}

/* The sums of v times each of four vectors, over a range. */
static inline void four_dots(const double *v, const double *const *x, Index from, Index to, double *totals) {
    const double *a = x[0], *b = x[1], *c = x[2], *d = x[3];
    double of_a = 0, of_b = 0, of_c = 0, of_d = 0;
    Index t = from;
    if (to - from >= 32) {
        Lanes early[4] = {{0}}, late[4] = {{0}};
        for (; t + 8 <= to; t += 8) FOR(k, 4) {
            add_products(early + k, v + t, x[k] + t);
            add_products(late + k, v + t + 4, x[k] + t + 4);
        }
        FOR(k, 4) early[k] += late[k];
        FOR(k, 4) of_a += early[0][k], of_b += early[1][k], of_c += early[2][k], of_d += early[3][k];
    }
    for (; t + 2 <= to; t += 2) { /* too few are left to be worth vectors, and in pairs they get none */
        of_a += v[t] * a[t], of_b += v[t] * b[t], of_c += v[t] * c[t], of_d += v[t] * d[t];
        of_a += v[t + 1] * a[t + 1], of_b += v[t + 1] * b[t + 1];
        of_c += v[t + 1] * c[t + 1], of_d += v[t + 1] * d[t + 1];
    }
    if (t < to) of_a += v[t] * a[t], of_b += v[t] * b[t], of_c += v[t] * c[t], of_d += v[t] * d[t];
    totals[0] = of_a, totals[1] = of_b, totals[2] = of_c, totals[3] = of_d;
}

static inline double dot(const double *a, const double *b, Index n) {
    double total = 0, sums[32] = {0};
    Index t = 0;
    for (; t + 32 <= n; t += 32) FOR(k, 32) sums[k] += a[t + k] * b[t + k];
    FOR(k, 8) total += (sums[k] + sums[k + 8]) + (sums[k + 16] + sums[k + 24]);
    for (; t < n; t++) total += a[t] * b[t];
    return total;
}

static inline void add_multiple(double *restrict to, double multiple, const double *restrict from, Index n) {
    FOR(t, n) to[t] += multiple * from[t];
}

/* Tx, for a symmetric T with a diagonal, and perhaps with `beside` between each row and the one before. */
static void multiply_by_band(const double *diagonal, const double *beside, const double *x, Index n, double *product) {
    if (!beside || n == 1) {
        EACH(t, 0, n) product[t] = diagonal[t] * x[t];
        return;
    }
    product[0] = diagonal[0] * x[0] + beside[1] * x[1];
    EACH(t, 1, n - 1) product[t] = diagonal[t] * x[t] + beside[t] * x[t - 1] + beside[t + 1] * x[t + 1];
    product[n - 1] = diagonal[n - 1] * x[n - 1] + beside[n - 1] * x[n - 2];
}

static inline double clip(double x, double low, double high) {
    const double raised = x < low ? low : x;
    return raised > high ? high : raised;
}

/* exp(x) to 2e-16, in a form that vectorises: 2^k exp(r) with |r| <= log(2) / 2, by Taylor's series. */
static inline double exponential(double x) {
    const double rounder = 0x1.8p52; /* adding it leaves the nearest whole number in the lowest bits */
    const double within = clip(x, -708, 709), shifted = within * 0x1.71547652b82fep0 + rounder, k = shifted - rounder;
    const double r = within - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
    double series = 1.0 / 6227020800, power;
    series = ((series * r + 1.0 / 479001600) * r + 1.0 / 39916800) * r + 1.0 / 3628800;
    series = ((series * r + 1.0 / 362880) * r + 1.0 / 40320) * r + 1.0 / 5040;
    series = ((series * r + 1.0 / 720) * r + 1.0 / 120) * r + 1.0 / 24;
    series = (((series * r + 1.0 / 6) * r + 0.5) * r + 1) * r + 1;
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return x > 709 ? INFINITY : x < -708 ? 0 : series * power;
}

/* Working memory, which is freed in one go. */
enum { MOST_BLOCKS = 16 };
typedef struct {
    void *blocks[MOST_BLOCKS];
    int count, failed;
} Memory;

static void *zeros(Memory *memory, Index count, size_t size) {
    if (memory->count == MOST_BLOCKS) abort();
    char *block = memory->blocks[memory->count++] = calloc((size_t)count * size + 64, 1);
    memory->failed |= !block;
    return block ? block + (64 - (uintptr_t)block % 64) : NULL; /* at the start of a cache line */
}

static int release(Memory *memory) {
    FOR(k, memory->count) free(memory->blocks[k]);
    return memory->failed;
}
