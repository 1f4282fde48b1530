// Multifrontal elimination: the loops around LAPACK's dense kernels. fronts.py describes the data.

#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// BEGIN EXPORTS
typedef struct {
    int count;
    const int64_t *starts, *offsets;
    const int *widths, *rows;
} Fronts;

typedef struct {
    int count, terms;
    const int64_t *starts, *addresses, *strides;
    const int *rows;
    const char *is_complex;
} Elements;

void set_routine(int is_complex, int which, void *address);
void group_columns(int interior, int kept, const int *indptr, const int *indices, const int *order,
                   const int *rank, int *parent, int *below, int *width, int *owner, double *zeros);
void list_rows(int interior, int kept, const int *indptr, const int *indices, const int *order,
               const int *rank, const int *front, const int *last, const int *parents,
               int64_t *cursor, int *seen, int *rows);
int factorize_sparse(int is_complex, const Fronts *tree, const int *parents, int size,
                     const int *indptr, const int *indices, const void *values,
                     const void *transposed, void *lower, void *upper, void *schur);
int factorize_elements(int is_complex, const Fronts *tree, const int *parents, const int *elements,
                       const Elements *sum, const void *weights, int size, const int64_t *uppers,
                       char *stale);
int multiply_elements(int is_complex, const Elements *sum, const void *weights, int columns,
                      const void *x, void *y);
int forward(int is_complex, const Fronts *tree, const void *base, int unit, void *x, int columns);
int backward(int is_complex, const Fronts *tree, const void *base, void *x, int columns);
void multiply_blocks(int is_complex, int count, const int *sizes, const void *blocks, const void *x,
                     void *y, int columns);
// END EXPORTS

enum { BREAKDOWN = 1, OUT_OF_MEMORY = 2 };
enum { GEMM, TRSM, HERK, POTRF, GETRF, ROUTINES };
// Below these, a plain loop is done before BLAS has started: in products, and in right-hand sides.
enum { SMALL_FRONT = 16000, FEW_COLUMNS = 3 };
// Up to this height, a front is done before vector instructions have started.
enum { SHORT_FRONT = 64 };
// So many columns of a panel stay in the cache from one right-hand side to the next.
enum { STRIP = 8 };
// A backward substitution asks for so many bytes of the next panels in advance.
enum { AHEAD = 4096 };

static void (*routines[2][ROUTINES])();

void set_routine(int is_complex, int which, void *address) { routines[is_complex][which] = address; }

static void link_children(int count, const int *parents, int *first, int *next) {
    for (int f = 0; f < count; f++) first[f] = -1;
    for (int f = count - 1; f >= 0; f--)
        if (parents[f] >= 0) next[f] = first[parents[f]], first[parents[f]] = f;
}

// A position for each unknown, two links for each front, and the `work` of `assemble`.
static int *workspace(const Fronts *tree, size_t size) {
    size_t length = size + 5 * (size_t)tree->count + 2 * tree->starts[tree->count] + 1;
    return malloc(length * sizeof(int));
}

static size_t tallest(int count, const int64_t *starts) {
    int64_t most = 0;
    for (int f = 0; f < count; f++)
        if (starts[f + 1] - starts[f] > most) most = starts[f + 1] - starts[f];
    return most;
}

// Finds the elimination tree and the entries `below` each column's diagonal, by walking up the tree
// from each row's entries (Liu 1990). A column then joins its parent's front if that stores few
// zeros. `owner` is the last column of each column's front. All are in the order of elimination.
void group_columns(int interior, int kept, const int *indptr, const int *indices, const int *order,
                   const int *rank, int *parent, int *below, int *width, int *owner, double *zeros) {
    int *seen = owner;
    for (int i = 0; i < interior; i++) parent[i] = seen[i] = -1, below[i] = zeros[i] = 0, width[i] = 1;
    for (int i = 0; i < interior + kept; i++)
        for (int e = indptr[order[i]]; e < indptr[order[i] + 1]; e++)
            for (int j = rank[indices[e]]; j < i && j < interior && seen[j] != i; j = parent[j]) {
                if (parent[j] < 0) parent[j] = i;
                seen[j] = i, below[j]++;
            }
    for (int j = 0; j < interior; j++) {
        int p = parent[j];
        owner[j] = j;
        if (p < 0 || p >= interior) continue;
        double both = width[j] + width[p], stored = both * (both + below[p]);
        double added = (double)width[j] * (width[p] + below[p] - below[j]);
        double all = zeros[j] + zeros[p] + added;
        if (added == 0 || all <= (both <= 4 ? 0.4 : both <= 16 ? 0.15 : 0.04) * stored)
            owner[j] = p, width[p] = both, zeros[p] = all;
    }
    for (int j = interior - 1; j >= 0; j--) owner[j] = owner[owner[j]];
}

// Appends each unknown, in the order of elimination, to the rows of the fronts that have it.
void list_rows(int interior, int kept, const int *indptr, const int *indices, const int *order,
               const int *rank, const int *front, const int *last, const int *parents,
               int64_t *cursor, int *seen, int *rows) {
    for (int i = 0; i < interior + kept; i++) {
        rows[cursor[front[i]]++] = order[i];
        for (int e = indptr[order[i]]; e < indptr[order[i] + 1]; e++) {
            int j = rank[indices[e]];
            if (j >= i) continue;
            for (int f = front[j]; last[f] < i && seen[f] != i; f = parents[f])
                seen[f] = i, rows[cursor[f]++] = order[i];
        }
    }
}

// Up to so many pivots, a front substitutes many columns faster in place than by BLAS on a copy.
enum { NARROW_FRONT = 24 };

// With no base, an offset is an address, counted in doubles.
#define PANEL(base, offset) (base ? (T *)(base) + (offset) : (T *)(uintptr_t)((offset) * sizeof(double)))
#define SWAP(a, b) do { T kept = a; a = b; b = kept; } while (0)

#define T double
#define NAME(name) name##_real
#define CONJ(value) (value)
#define BLAS(which) routines[0][which]
#include "fronts.h"
#include "substitution.h"
#undef T
#undef NAME
#undef CONJ
#undef BLAS

#define T double complex
#define NAME(name) name##_complex
#define CONJ(value) conj(value)
#define BLAS(which) routines[1][which]
#include "fronts.h"
#include "substitution.h"

#define EITHER(name, ...) (is_complex ? name##_complex(__VA_ARGS__) : name##_real(__VA_ARGS__))

int factorize_sparse(int is_complex, const Fronts *tree, const int *parents, int size,
                     const int *indptr, const int *indices, const void *values,
                     const void *transposed, void *lower, void *upper, void *schur) {
    return EITHER(factorize_sparse, tree, parents, size, indptr, indices, values, transposed, lower,
                  upper, schur);
}

int factorize_elements(int is_complex, const Fronts *tree, const int *parents, const int *elements,
                       const Elements *sum, const void *weights, int size, const int64_t *uppers,
                       char *stale) {
    return EITHER(factorize_elements, tree, parents, elements, sum, weights, size, uppers, stale);
}

int multiply_elements(int is_complex, const Elements *sum, const void *weights, int columns,
                      const void *x, void *y) {
    return EITHER(multiply_elements, sum, weights, columns, x, y);
}

int forward(int is_complex, const Fronts *tree, const void *base, int unit, void *x, int columns) {
    return EITHER(forward, tree, base, unit, x, columns);
}

int backward(int is_complex, const Fronts *tree, const void *base, void *x, int columns) {
    return EITHER(backward, tree, base, x, columns);
}

void multiply_blocks(int is_complex, int count, const int *sizes, const void *blocks, const void *x,
                     void *y, int columns) {
    EITHER(multiply_blocks, count, sizes, blocks, x, y, columns);
}
