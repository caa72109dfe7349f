/* The products of a SplitMatrix with itself in which its sparse entries have a part. `sparse.py` has them in NumPy. */

typedef struct {
    Index n_rows, width, n_dense;
    const double *dense, *values;
    const int32_t *columns;
    const Index *starts;
    /* Either a symmetric M is given, and each row's part of x'Mx is found; or the rows' products are added up. */
    const double *matrix, *matrix_with_dense;
    double *quadratic;
    double *half, *with_dense; /* half + half' is S'S, and the other is S'D */
} SparseProducts;

static int sparse_products(const SparseProducts *job) {
    const Index width = job->width, n_dense = job->n_dense;
    const double *values = job->values;
    const int32_t *columns = job->columns;
    FOR(i, job->n_rows) {
        const double *dense = job->dense + i * n_dense;
        for (Index j = job->starts[i]; j < job->starts[i + 1]; j++) {
            const Index column = columns[j];
            if (job->quadratic) {
                const double *row = job->matrix + column * width, *beside = job->matrix_with_dense + column * n_dense;
                double of_sparse = row[column] * values[j] / 2, of_dense = 0;
                for (Index k = job->starts[i]; k < j; k++) of_sparse += row[columns[k]] * values[k];
                FOR(k, n_dense) of_dense += beside[k] * dense[k];
                job->quadratic[i] += 2 * values[j] * (of_sparse + of_dense);
            } else {
                double *row = job->half + column * width;
                const double value = values[j];
                row[column] += value * value / 2;
                for (Index k = job->starts[i]; k < j; k++) row[columns[k]] += value * values[k];
                add_multiple(job->with_dense + column * n_dense, value, dense, n_dense);
            }
        }
    }
    return 0;
}
