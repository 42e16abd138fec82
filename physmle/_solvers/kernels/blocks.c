/* Triangular solves and sparse products for blocks of vectors. A block is stored by rows, so that each
   entry of the matrix is one multiply-add across many columns, in vector registers. */

#include "kernels.h"

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#define INSTRUCTIONS "AVX-512"
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define INSTRUCTIONS "AVX2"
#elif defined(__ARM_NEON)
#define VECTOR_BYTES 16
#define INSTRUCTIONS "NEON"
#else
#define VECTOR_BYTES 16
#define INSTRUCTIONS "portable"
#endif

typedef double Vector __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));
enum { LANES = VECTOR_BYTES / 8 };

/* A front with at least this many own unknowns goes to the BLAS. */
enum { BLAS_FROM = 24 };

#define INLINE static inline __attribute__((always_inline))

const char *instructions(void) { return INSTRUCTIONS; }

/* Some rows of a block, each with a weight. Without `numbers` they are its first rows. */
typedef struct {
    int count;
    const double *weights;
    int64_t weight_stride;
    const double *block;
    int64_t row_stride;
    const int32_t *numbers;
} Terms;

/* `combine` for a fixed number of registers' worth of columns, from `column` on. */
#define COMBINE(Type, registers)                                                                               \
    {                                                                                                          \
        Type sums[registers];                                                                                  \
        for (int r = 0; r < registers; r++) sums[r] = start ? ((const Type *)(start + column))[r] : (Type){0}; \
        for (int j = 0; j < terms.count; j++) {                                                                \
            double weight = terms.weights[j * terms.weight_stride];                                            \
            const double *row = terms.block + (terms.numbers ? terms.numbers[j] : j) * terms.row_stride;       \
            for (int r = 0; r < registers; r++) sums[r] -= weight * ((const Type *)(row + column))[r];         \
        }                                                                                                      \
        for (int r = 0; r < registers; r++) ((Type *)(result + column))[r] = scale * sums[r];                  \
        column += registers * (int)(sizeof(Type) / sizeof(double));                                            \
    }

/* result = scale (start - Σ weight row), where a null `start` is zero. A pass over the terms with few
   registers takes as long as one with eight, so the columns go in as few passes as they can. */
INLINE void combine(double *result, const double *start, Terms terms, double scale, int width) {
    int column = 0;
    while (width - column >= 8 * LANES) COMBINE(Vector, 8)
    if (column == width) return;
    if (width - column >= 6 * LANES) COMBINE(Vector, 6)
    if (width - column >= 4 * LANES) COMBINE(Vector, 4)
    if (width - column >= 2 * LANES) COMBINE(Vector, 2)
    if (width - column >= LANES) COMBINE(Vector, 1)
    while (column < width) COMBINE(double, 1)
}

/* result = scale A X, or with `adds` that is added to it. A scale must then be 1 or -1. */
void multiply(const Sparse *matrix, int64_t height, const double *block, int64_t block_stride, int64_t width,
              double scale, int64_t adds, double *result, int64_t result_stride) {
    for (int64_t i = 0; i < height; i++) {
        int64_t start = matrix->starts[i];
        Terms terms = {(int)(matrix->starts[i + 1] - start), matrix->values + start, 1, block, block_stride,
                       matrix->columns + start};
        double *row = result + i * result_stride;
        if (!adds) {
            combine(row, NULL, terms, -scale, (int)width);
        } else if (terms.count) {
            for (int column = 0; column < width && scale > 0; column++) row[column] = -row[column];
            combine(row, row, terms, -scale, (int)width);
        }
    }
}

/* result = start - A X, for blocks without gaps between their rows. */
void subtract_product(const Sparse *matrix, int64_t height, const double *start, const double *block,
                      int64_t width, double *result) {
    for (int64_t i = 0; i < height; i++) {
        int64_t first = matrix->starts[i];
        Terms terms = {(int)(matrix->starts[i + 1] - first), matrix->values + first, 1, block, width,
                       matrix->columns + first};
        combine(result + i * width, start + i * width, terms, 1, (int)width);
    }
}

/* Adds the inner product of each column of one block with that of another to `sums`. */
void column_products(const double *first, const double *second, int64_t height, int64_t width,
                     double *restrict sums) {
    for (int64_t i = 0; i < height * width; i += width)
        for (int64_t j = 0; j < width; j++) sums[j] += first[i + j] * second[i + j];
}

/* block = own_weights block + weights other, with a weight for each column. */
void update_columns(double *restrict block, const double *own_weights, const double *weights,
                    const double *other, int64_t height, int64_t width) {
    for (int64_t i = 0; i < height * width; i += width)
        for (int64_t j = 0; j < width; j++) block[i + j] = own_weights[j] * block[i + j] + weights[j] * other[i + j];
}

/* Asks for the rows of the next front while this one is at work. */
INLINE void prefetch(const Fronts *fronts, int64_t front, const double *block, int width) {
    for (int32_t j = fronts->first[front]; j < fronts->first[front + 1] && j < fronts->first[front] + 8; j++)
        for (int column = 0; column < width; column += 8)
            __builtin_prefetch(block + (int64_t)fronts->order[j] * width + column, 1);
}

INLINE void copy_row(double *target, const double *source, int width) {
    combine(target, source, (Terms){0}, 1, width);
}

/* The forward substitution for the fronts from `begin` to before `end`, in place, with D⁻¹ applied after it.
   `work` has a row of the block for each row of the largest front. */
void solve_forward(const Fronts *fronts, int64_t begin, int64_t end, const Factor *factor, int64_t transposed,
                   double *block, int64_t width, double *work) {
    const int32_t *pivots = transposed ? factor->columns : factor->rows;
    for (int64_t front = begin; front < end; front++) {
        int32_t first = fronts->first[front];
        int k = own_count(fronts, front), m = later_count(fronts, front), s = k + m, w = (int)width;
        const int32_t *later = later_of(fronts, front);
        double *panel = (transposed ? factor->upper : factor->lower) + fronts->panel_starts[front];
        if (front + 1 < end) prefetch(fronts, front + 1, block, w);

        if (k < BLAS_FROM) {
            for (int i = 0; i < k; i++) {
                Terms earlier = {i, panel + i, s, work, w, NULL};
                combine(work + i * width, block + pivots[first + i] * width, earlier, 1 / panel[i + i * s], w);
            }
            for (int i = 0; i < m; i++) {
                double *row = block + later[i] * width;
                combine(row, row, (Terms){k, panel + k + i, s, work, w, NULL}, 1, w);
            }
        } else {
            for (int i = 0; i < k; i++) copy_row(work + i * width, block + pivots[first + i] * width, w);
            for (int i = 0; i < m; i++) copy_row(work + (k + i) * width, block + later[i] * width, w);
            divide_by_lower("T", w, k, panel, s, work, w);
            gemm("N", "T", w, m, k, -1, work, w, panel + k, s, 1, work + k * width, w);
            for (int i = 0; i < m; i++) copy_row(block + later[i] * width, work + (k + i) * width, w);
        }

        for (int i = 0; i < k; i++) {
            double *row = block + fronts->order[first + i] * width;
            if (factor->kind == INDEFINITE) {
                int before = i > 0, after = i + 1 < k;
                double weights[3] = {factor->coupling[first + i - before], factor->diagonal[first + i],
                                     factor->coupling[first + i]};
                Terms near = {1 + before + after, weights + 1 - before, 1, work + (i - before) * width, w, NULL};
                combine(row, NULL, near, -1, w);
            } else {
                copy_row(row, work + i * width, w);
            }
        }
    }
}

/* The back substitution, from the front before `end` down to `begin`. */
void solve_backward(const Fronts *fronts, int64_t begin, int64_t end, const Factor *factor, int64_t transposed,
                    double *block, int64_t width, double *work) {
    const int32_t *pivots = transposed ? factor->rows : factor->columns;
    for (int64_t front = end - 1; front >= begin; front--) {
        int32_t first = fronts->first[front];
        int k = own_count(fronts, front), m = later_count(fronts, front), s = k + m, w = (int)width;
        const int32_t *later = later_of(fronts, front);
        double *panel = (transposed ? factor->lower : factor->upper) + fronts->panel_starts[front];
        if (front > begin) prefetch(fronts, front - 1, block, w);

        if (k < BLAS_FROM) {
            for (int i = k - 1; i >= 0; i--) {
                double *row = work + i * width, *column = panel + i * s;
                combine(row, block + fronts->order[first + i] * width, (Terms){m, column + k, 1, block, w, later}, 1, w);
                combine(row, row, (Terms){k - 1 - i, column + i + 1, 1, row + w, w, NULL}, 1 / column[i], w);
            }
        } else {
            for (int i = 0; i < k; i++) copy_row(work + i * width, block + fronts->order[first + i] * width, w);
            for (int i = 0; i < m; i++) copy_row(work + (k + i) * width, block + later[i] * width, w);
            gemm("N", "N", w, k, m, -1, work + k * width, w, panel + k, s, 1, work, w);
            divide_by_lower("N", w, k, panel, s, work, w);
        }
        for (int i = 0; i < k; i++) copy_row(block + pivots[first + i] * width, work + i * width, w);
    }
}
