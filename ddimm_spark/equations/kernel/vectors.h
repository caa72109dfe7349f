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

static double element(Vector v, Index at) {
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

/* Separate running sums let the compiler use vectors without reordering the arithmetic. */
static double dot(const double *a, const double *b, Index n) {
    double total = 0;
    Index t = 0;
    if (n >= 32) {
        double sums[32] = {0};
        for (; t + 32 <= n; t += 32) FOR(k, 32) sums[k] += a[t + k] * b[t + k];
        FOR(k, 8) total += (sums[k] + sums[k + 8]) + (sums[k + 16] + sums[k + 24]);
    }
    for (; t < n; t++) total += a[t] * b[t];
    return total;
}

static void add_multiple(double *restrict to, double multiple, const double *restrict from, Index n) {
    FOR(t, n) to[t] += multiple * from[t];
}

static double clip(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

/* exp(x) to 2e-16, in a form that vectorises: 2^k exp(r) with |r| <= log(2) / 2, by Taylor's series. */
static double exponential(double x) {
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
typedef struct {
    void *blocks[16];
    int count, failed;
} Memory;

static void *zeros(Memory *memory, Index count, size_t size) {
    char *block = memory->blocks[memory->count++] = calloc((size_t)count * size + 64, 1);
    memory->failed |= !block;
    return block ? block + (64 - (uintptr_t)block % 64) : NULL; /* at the start of a cache line */
}

static int release(Memory *memory) {
    FOR(k, memory->count) free(memory->blocks[k]);
    return memory->failed;
}
