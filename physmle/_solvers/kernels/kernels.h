/* What the kernels share. `native.py` compiles them for the processor at hand, and mirrors these structs. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A sparse matrix by rows. */
typedef struct {
    const int64_t *starts;
    const int32_t *columns;
    double *values;
} Sparse;

/* The fronts of a factor, children before parents. A front eliminates its own unknowns, and touches
   some later ones. Unknowns keep the numbers that they have in the matrix. */
typedef struct {
    int64_t size, count;
    const int32_t *order;        /* the unknowns, in the order of elimination */
    const int32_t *position;     /* the inverse of that */
    const int32_t *first;        /* by front, and one more: where its own unknowns begin in `order` */
    const int64_t *later_starts; /* by front, and one more: where its later unknowns begin in `later` */
    const int32_t *later;        /* in the order of elimination */
    const int32_t *last_child;   /* or -1 */
    const int32_t *sibling;      /* the child before this one, or -1 */
    const int64_t *panel_starts; /* where its panel lies in a factor */
    const int64_t *update_starts; /* where its square on the later unknowns lies in the stack */
} Fronts;

enum { CHOLESKY, INDEFINITE, UNSYMMETRIC };

/* A = L D Uᵀ, after permutations within the fronts. A panel has a column for each own unknown, and a row
   for each own and later one. It is stored by columns, and its top is lower triangular. */
typedef struct {
    int64_t kind;
    double *lower, *upper;        /* the panels; they are the same unless the kind is UNSYMMETRIC */
    int32_t *rows, *columns;      /* `order`, after the pivoting */
    double *diagonal, *coupling;  /* for INDEFINITE, the tridiagonal D⁻¹ */
    double log_determinant;       /* of its magnitude */
    int64_t negatives;            /* the number of negative eigenvalues, for INDEFINITE */
} Factor;

/* scipy's BLAS and LAPACK. Every argument is a pointer. */
typedef struct {
    void (*dgemm)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *, double *,
                  double *, int *);
    void (*dsymm)(char *, char *, int *, int *, double *, double *, int *, double *, int *, double *, double *,
                  int *);
    void (*dsyrk)(char *, char *, int *, int *, double *, double *, int *, double *, double *, int *);
    void (*dtrmm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *, int *);
    void (*dtrsm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *, int *);
    void (*dgetrf)(int *, int *, double *, int *, int *, int *);
    void (*dpotrf)(char *, int *, double *, int *, int *);
    void (*dsyconv)(char *, char *, int *, double *, int *, int *, double *, int *);
    void (*dsytrf)(char *, int *, double *, int *, int *, double *, int *, int *);
    void (*dtrtri)(char *, char *, int *, double *, int *, int *);
} Blas;

extern Blas blas;

/* C = alpha op(A) op(B) + beta C, by columns. */
static inline void gemm(char *op_a, char *op_b, int m, int n, int k, double alpha, double *a, int lda,
                        double *b, int ldb, double beta, double *c, int ldc) {
    if (m && n && k) blas.dgemm(op_a, op_b, &m, &n, &k, &alpha, a, &lda, b, &ldb, &beta, c, &ldc);
}

/* B = B op(T)⁻¹, for B of m rows and a triangular T of order n. Most of the work goes to gemm, which
   runs several times faster than trsm. */
static inline void divide_by_lower(char *op, int m, int n, double *t, int ldt, double *b, int ldb) {
    double one = 1;
    int half = n / 2, rest = n - half;
    double *corner = t + half + (int64_t)half * ldt, *right = b + (int64_t)half * ldb;
    if (!m || !n) return;
    if (n <= 32) {
        blas.dtrsm("R", "L", op, "N", &m, &n, &one, t, &ldt, b, &ldb);
    } else if (*op == 'T') {
        divide_by_lower(op, m, half, t, ldt, b, ldb);
        gemm("N", "T", m, rest, half, -1, b, ldb, t + half, ldt, 1, right, ldb);
        divide_by_lower(op, m, rest, corner, ldt, right, ldb);
    } else {
        divide_by_lower(op, m, rest, corner, ldt, right, ldb);
        gemm("N", "N", m, half, rest, -1, right, ldb, t + half, ldt, 1, b, ldb);
        divide_by_lower(op, m, half, t, ldt, b, ldb);
    }
}

static inline int own_count(const Fronts *fronts, int64_t front) {
    return fronts->first[front + 1] - fronts->first[front];
}

static inline int later_count(const Fronts *fronts, int64_t front) {
    return (int)(fronts->later_starts[front + 1] - fronts->later_starts[front]);
}

static inline const int32_t *later_of(const Fronts *fronts, int64_t front) {
    return fronts->later + fronts->later_starts[front];
}

/* Writes each of a front's unknowns' row in it to `local`. `own` lists all pivots in order. */
static inline void number_locally(const Fronts *fronts, int64_t front, const int32_t *own, int32_t *local) {
    int k = own_count(fronts, front);
    for (int i = 0; i < k; i++) local[own[fronts->first[front] + i]] = i;
    for (int i = 0; i < later_count(fronts, front); i++) local[later_of(fronts, front)[i]] = k + i;
}
