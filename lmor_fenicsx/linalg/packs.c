// Products of packs with sparse matrices and with stacks of complex vectors. See packs.py.

#include "packs.h"

// BEGIN EXPORTS
void multiply_packs(int packs, int64_t height, int count, const int *rows, const int *indptr,
                    const int *indices, const double *values, const void *factors, const void *x,
                    void *y);
void project_packs(int packs, int64_t height, int count, const int *rows, int vectors,
                   int64_t length, const double *stack, const void *x, void *products);
void combine_packs(int packs, int64_t height, int vectors, int64_t length, const double *stack,
                   const void *coefficients, void *x);
void unpack_columns(int64_t height, int first, int count, int64_t length, const void *x, void *stack);
// END EXPORTS

// So many vectors of a stack are read side by side.
enum { STREAMS = 4 };
// Each of their entries then serves so many packs, as far as there are registers for the sums.
#ifdef __AVX512F__
enum { ABREAST = 2 };
#else
enum { ABREAST = 1 };
#endif
// So many rows of the packs stay in the cache while the vectors pass.
enum { TILE = 1024 };

// Asks for the next of the vectors that are `left`, one line of the cache with each row.
#define FETCH_NEXT(i) __builtin_prefetch(stack + 2 * (((i & 3) < left ? width + (i & 3) : 0) * length + i), 0, 2)

// Calls `few` for all vectors v and packs p. Each call has constant counts, to be unrolled.
#define IN_GROUPS(few, ...) \
    for (int v = 0, width; v < vectors; v += width) { \
        width = v + STREAMS <= vectors ? STREAMS : 1; \
        for (int p = 0, depth; p < packs; p += depth) { \
            depth = p + ABREAST <= packs ? ABREAST : 1; \
            if (width == 1) depth == 1 ? few(1, 1, __VA_ARGS__) : few(1, ABREAST, __VA_ARGS__); \
            else depth == 1 ? few(STREAMS, 1, __VA_ARGS__) : few(STREAMS, ABREAST, __VA_ARGS__); \
        } \
    }

INLINE void multiply_few(int depth, int64_t height, int count, const int *rows, const int *indptr,
                         const int *indices, const double *values, const Row *factors,
                         const Row *restrict x, Row *restrict y) {
    Row real[2 * ABREAST], imaginary[2 * ABREAST];
    UNROLLED for (int d = 0; d < depth; d++) {
        Row factor = factors ? factors[d] : (Row){0};
        real[d] = REAL_PARTS(factor), imaginary[d] = IMAGINARY_PARTS(factor);
    }
    for (int r = 0; r < count; r++) {
        int i = rows[r];
        Row sums[2 * ABREAST] = {0};
        for (int e = indptr[i]; e < indptr[i + 1]; e++)
            UNROLLED for (int d = 0; d < depth; d++) sums[d] += values[e] * x[d * height + indices[e]];
        UNROLLED for (int d = 0; d < depth; d++) {
            if (factors) y[d * height + i] += real[d] * sums[d] + imaginary[d] * TIMES_I(sums[d]);
            else y[d * height + i] = sums[d];
        }
    }
}

void multiply_packs(int packs, int64_t height, int count, const int *rows, const int *indptr,
                    const int *indices, const double *values, const void *factors, const void *x,
                    void *y) {
#define MULTIPLY(depth) \
    multiply_few(depth, height, count, rows, indptr, indices, values, \
                 factors ? (const Row *)factors + p : NULL, (const Row *)x + p * height, \
                 (Row *)y + p * height), p += depth
    for (int p = 0; p < packs;) {
        if (p + 2 * ABREAST <= packs) MULTIPLY(2 * ABREAST);
        else if (p + 2 <= packs) MULTIPLY(2);
        else MULTIPLY(1);
    }
}

INLINE void project_few(int width, int depth, int left, int count, const int *rows, int64_t length,
                        const double *stack, int64_t height, const Row *x, Row *products, int packs) {
    Row real[STREAMS][ABREAST] = {0}, imaginary[STREAMS][ABREAST] = {0};
    for (int r = 0; r < count; r++) {
        int64_t i = rows[r];
        FETCH_NEXT(i);
        UNROLLED for (int s = 0; s < width; s++) {
            const double *entry = stack + 2 * (s * length + i);
            UNROLLED for (int d = 0; d < depth; d++)
                real[s][d] += entry[0] * x[d * height + i], imaginary[s][d] += entry[1] * x[d * height + i];
        }
    }
    UNROLLED for (int s = 0; s < width; s++)
        UNROLLED for (int d = 0; d < depth; d++) products[s * packs + d] += real[s][d] - TIMES_I(imaginary[s][d]);
}

void project_packs(int packs, int64_t height, int count, const int *rows, int vectors,
                   int64_t length, const double *stack, const void *x, void *products) {
    for (int first = 0; first < count; first += TILE)
        IN_GROUPS(project_few, vectors - v - width, count - first < TILE ? count - first : TILE, rows + first, length,
                  stack + 2 * v * length, height, (const Row *)x + p * height,
                  (Row *)products + v * packs + p, packs)
}

INLINE void combine_few(int width, int depth, int left, int count, int64_t length, const double *stack,
                        const Row *coefficients, int packs, int64_t height, Row *restrict x) {
    Row plain[STREAMS][ABREAST], turned[STREAMS][ABREAST];
    UNROLLED for (int s = 0; s < width; s++)
        UNROLLED for (int d = 0; d < depth; d++)
            plain[s][d] = coefficients[s * packs + d], turned[s][d] = TIMES_I(plain[s][d]);
    for (int64_t i = 0; i < count; i++) {
        Row sums[ABREAST];
        FETCH_NEXT(i);
        UNROLLED for (int d = 0; d < depth; d++) sums[d] = x[d * height + i];
        UNROLLED for (int s = 0; s < width; s++) {
            const double *entry = stack + 2 * (s * length + i);
            UNROLLED for (int d = 0; d < depth; d++)
                sums[d] += entry[0] * plain[s][d], sums[d] += entry[1] * turned[s][d];
        }
        UNROLLED for (int d = 0; d < depth; d++) x[d * height + i] = sums[d];
    }
}

void combine_packs(int packs, int64_t height, int vectors, int64_t length, const double *stack,
                   const void *coefficients, void *x) {
    for (int64_t first = 0; first < length; first += TILE)
        IN_GROUPS(combine_few, vectors - v - width, length - first < TILE ? length - first : TILE, length,
                  stack + 2 * (v * length + first), (const Row *)coefficients + v * packs + p, packs,
                  height, (Row *)x + p * height + first)
}

void unpack_columns(int64_t height, int first, int count, int64_t length, const void *x, void *stack) {
    for (int64_t start = 0; start < length; start += TILE / 4) {
        int64_t end = start + TILE / 4 < length ? start + TILE / 4 : length;
        for (int c = first; c < first + count; c++) {
            const double *restrict given = (const double *)x + c / 4 * 8 * height + c % 4 * 2;
            double *restrict result = (double *)stack + 2 * (c - first) * length;
            for (int64_t i = start; i < end; i++) memcpy(result + 2 * i, given + 8 * i, 16);
        }
    }
}
