/* The compiled kernel: C99 with no Python in it, called through ctypes. Python checks every shape and index first.
 *
 * It is compiled once plainly, and once as a VARIANT for each set of vector instructions. A call takes the best that
 * the processor has.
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
#else
int ddimm_avx2(int task, const void *job);
int ddimm_avx512(int task, const void *job);

/* Returns zero, unless memory ran out. */
int ddimm_run(int task, const void *job) {
#ifdef HAS_VARIANTS
    if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) return ddimm_avx512(task, job);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return ddimm_avx2(task, job);
#endif
    return dispatch(task, job);
}
#endif
