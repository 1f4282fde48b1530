// LDLᵀ of real and complex symmetric matrices, front by front. symmetric.py describes the data.

#include "packs.h"

// BEGIN EXPORTS
void set_product_routine(int is_complex, void *address);
int64_t order_symmetric(int count, const int64_t *starts, const int *widths, const int *parents,
                        int *first, int *next, int *order, int64_t *places);
int factorize_symmetric(int is_complex, int count, const int64_t *starts, const int *widths,
                        const int *rows, const int64_t *offsets, const int *first, const int *next,
                        const int *order, const int64_t *places, int size, const int *indptr,
                        const int *indices, const void *values, void *panels, void *stack,
                        void *schur);
void add_triangle(int is_complex, int given_is_complex, int size, const int *places,
                  const void *given, int height, int width, void *panel, void *rest);
int eliminate_symmetric(int is_complex, int height, int width, void *panel, void *rest, void *schur);
void substitute_packs(int is_complex, int is_backward, int count, const int64_t *starts,
                      const int *widths, const int *rows, const int64_t *offsets, const void *panels,
                      int64_t height, int first, int last, void *x);
// END EXPORTS

enum { BREAKDOWN = 1, OUT_OF_MEMORY = 2 };
// Below so many products, or up to so many pivots, a plain loop is done before BLAS has started.
enum { SMALL_UPDATE = 6000, FEW_PIVOTS = 8 };
// A triangle is updated in strips of at most so many columns.
enum { STRIP = 256 };
// A substitution asks for the panels so many bytes in advance.
enum { AHEAD = 4096 };

static void (*gemm[2])();

void set_product_routine(int is_complex, void *address) { gemm[is_complex] = address; }

// Links the children, and lists the fronts so that each subtree is finished before the next begins.
// Each front's Schur complement gets a place on one of two stacks, which grow towards each other:
// its children's are on the other one. Returns the room that they need.
int64_t order_symmetric(int count, const int64_t *starts, const int *widths, const int *parents,
                        int *first, int *next, int *order, int64_t *places) {
    int64_t used[2] = {0, 0}, most = 0;
    for (int f = 0; f < count; f++) first[f] = next[f] = -1;
    for (int f = count - 2; f >= 0; f--) next[f] = first[parents[f]], first[parents[f]] = f;
    for (int done = 0, f = count - 1, side = 0, descends = 1; done < count; done++) {
        while (descends && first[f] >= 0) f = first[f], side ^= 1;
        int64_t m = starts[f + 1] - starts[f] - widths[f];
        places[f] = side ? ~(used[1] + m * m) : used[0];
        used[side] += m * m, order[done] = f;
        if (used[0] + used[1] > most) most = used[0] + used[1];
        for (int c = first[f]; c >= 0; c = next[c])
            m = starts[c + 1] - starts[c] - widths[c], used[side ^ 1] -= m * m;
        if ((descends = next[f] >= 0)) f = next[f];
        else f = parents[f], side ^= 1;
    }
    for (int f = 0; f < count; f++)
        if (places[f] < 0) places[f] = most - ~places[f];
    return most;
}

#define T double
#define NAME(name) name##_real
#define IS_COMPLEX 0
#define COLUMNS 8
#include "symmetric.h"
#undef T
#undef NAME
#undef IS_COMPLEX
#undef COLUMNS

#define T double complex
#define NAME(name) name##_complex
#define IS_COMPLEX 1
#define COLUMNS 4
#include "symmetric.h"

#define EITHER(name, ...) (is_complex ? name##_complex(__VA_ARGS__) : name##_real(__VA_ARGS__))

int factorize_symmetric(int is_complex, int count, const int64_t *starts, const int *widths,
                        const int *rows, const int64_t *offsets, const int *first, const int *next,
                        const int *order, const int64_t *places, int size, const int *indptr,
                        const int *indices, const void *values, void *panels, void *stack,
                        void *schur) {
    return EITHER(factorize, count, starts, widths, rows, offsets, first, next, order, places, size,
                  indptr, indices, values, panels, stack, schur);
}

void add_triangle(int is_complex, int given_is_complex, int size, const int *places,
                  const void *given, int height, int width, void *panel, void *rest) {
    EITHER(add_triangle, given_is_complex, size, places, given, height, width, panel, rest);
}

int eliminate_symmetric(int is_complex, int height, int width, void *panel, void *rest, void *schur) {
    return EITHER(eliminate_dense, height, width, panel, rest, schur);
}

// Substitutes in the columns from `first` up to `last`. The others of their packs stay as they are.
void substitute_packs(int is_complex, int is_backward, int count, const int64_t *starts,
                      const int *widths, const int *rows, const int64_t *offsets, const void *panels,
                      int64_t height, int first, int last, void *x) {
    for (int p = first / 4; 4 * p < last; p++) {
        Mask mask;
        for (int l = 0; l < 8; l++) mask[l] = -(first <= 4 * p + l / 2 && 4 * p + l / 2 < last);
        Row *pack = (Row *)x + p * height;
        // Many small fronts would fetch the pack's rows in a random order, which is far slower.
        if (count > 1)
            for (int64_t i = 0; i < height; i++) (void)*(volatile const double *)(pack + i);
        if (is_backward) EITHER(backward, count, starts, widths, rows, offsets, panels, &mask, pack);
        else EITHER(forward, count, starts, widths, rows, offsets, panels, &mask, pack);
    }
}
