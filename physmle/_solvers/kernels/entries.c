/* Sums over the entries of a selected inverse, without the temporary matrices that scipy would make. */

#include "kernels.h"

/* Whether a pattern has every entry of a matrix. `mark` has a number for each column, and starts at -1. */
int holds(const Sparse *pattern, const Sparse *matrix, int64_t height, int32_t *mark) {
    for (int32_t i = 0; i < height; i++) {
        for (int64_t e = pattern->starts[i]; e < pattern->starts[i + 1]; e++) mark[pattern->columns[e]] = i;
        for (int64_t e = matrix->starts[i]; e < matrix->starts[i + 1]; e++)
            if (mark[matrix->columns[e]] != i) return 0;
    }
    return 1;
}

/* Σ Z[top + i, left + j] T[i, j], for each row i. `work` has a zero for each column of Z. */
void row_inner_products(const Sparse *z, const Sparse *t, int64_t height, int64_t top, int64_t left, double *sums,
                        double *work) {
    for (int64_t i = 0; i < height; i++) {
        double sum = 0;
        for (int64_t e = t->starts[i]; e < t->starts[i + 1]; e++) work[left + t->columns[e]] += t->values[e];
        for (int64_t e = z->starts[top + i]; e < z->starts[top + i + 1]; e++) sum += z->values[e] * work[z->columns[e]];
        for (int64_t e = t->starts[i]; e < t->starts[i + 1]; e++) work[left + t->columns[e]] = 0;
        sums[i] = sum;
    }
}

/* The diagonal of T Z Tᵀ. `work` has a zero for each column of Z. */
void quadratic_forms(const Sparse *z, const Sparse *t, int64_t height, double *forms, double *work) {
    for (int64_t i = 0; i < height; i++) {
        forms[i] = 0;
        for (int64_t e = t->starts[i]; e < t->starts[i + 1]; e++) work[t->columns[e]] += t->values[e];
        for (int64_t e = t->starts[i]; e < t->starts[i + 1]; e++) {
            double sum = 0;
            for (int64_t f = z->starts[t->columns[e]]; f < z->starts[t->columns[e] + 1]; f++)
                sum += z->values[f] * work[z->columns[f]];
            forms[i] += t->values[e] * sum;
        }
        for (int64_t e = t->starts[i]; e < t->starts[i + 1]; e++) work[t->columns[e]] = 0;
    }
}
