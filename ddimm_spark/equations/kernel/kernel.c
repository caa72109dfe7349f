/* The compiled kernel: C99 with no Python in it, called through ctypes. Python checks every shape and index first.
 *
 * It is compiled once plainly, and once as a VARIANT for each set of vector instructions. A call takes the best that
 * the processor has. `ddimm_run` returns zero, unless memory ran out.
 */

#include "vectors.h"

#include "design.h"
#include "gee.h"
#include "rows.h"
#include "sparse.h"

enum { PRODUCTS, GEE, COPY, LAGS, TRIANGLES, SPARSE_PRODUCTS };

static int dispatch(int task, const void *job) {
    switch (task) {
    case PRODUCTS: return products(job);
    case GEE: return evaluate_gee(job);
    case COPY: return copy_ranges(job);
    case LAGS: return count_lags(job);
    case TRIANGLES: return find_triangles(job);
    default: return sparse_products(job);
    }
}

#ifdef VARIANT
int VARIANT(int task, const void *job) { return dispatch(task, job); }
#elif !defined(HAS_VARIANTS)
int ddimm_run(int task, const void *job) { return dispatch(task, job); }
#else
#include <cpuid.h>

typedef int Variant(int task, const void *job);
Variant ddimm_avx2, ddimm_avx512;

static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/* It asks the processor itself, because __builtin_cpu_supports finds nothing in a library that Zig has built. */
static Variant *best_variant(void) {
    const unsigned avx_registers = 0x06, avx512_registers = 0xe6; /* which the operating system must be saving */
    unsigned basic, extended, saved, a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &basic, &d) || !has_all(basic, bit_OSXSAVE | bit_AVX | bit_FMA)) return dispatch;
    if (!__get_cpuid_count(7, 0, &a, &extended, &c, &d)) return dispatch;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has_all(extended, bit_AVX2) || !has_all(saved, avx_registers)) return dispatch;
    const int has_avx512 = has_all(extended, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
    return has_avx512 && has_all(saved, avx512_registers) ? ddimm_avx512 : ddimm_avx2;
}

int ddimm_run(int task, const void *job) {
    static Variant *known; /* asking is slow on a virtual machine */
    Variant *best = __atomic_load_n(&known, __ATOMIC_RELAXED);
    if (!best) __atomic_store_n(&known, best = best_variant(), __ATOMIC_RELAXED);
    return best(task, job);
}
#endif
