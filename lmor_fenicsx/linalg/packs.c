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

void multiply_packs(int packs, int64_t height, int count, const int *rows, const int *indptr,
                    const int *indices, const double *values, const void *factors, const void *x,
                    void *y) {
    for (int p = 0; p < packs; p++) {
        const Row *restrict given = (const Row *)x + p * height;
        Row *restrict result = (Row *)y + p * height;
        Row factor = factors ? ((const Row *)factors)[p] : (Row){0};
        Row real = REAL_PARTS(factor), imaginary = IMAGINARY_PARTS(factor);
        for (int r = 0; r < count; r++) {
            int i = rows[r], e = indptr[i], end = indptr[i + 1];
            Row even = {0}, odd = {0};
            for (; e + 1 < end; e += 2)
                even += values[e] * given[indices[e]], odd += values[e + 1] * given[indices[e + 1]];
            if (e < end) even += values[e] * given[indices[e]];
            even += odd;
            if (factors) result[i] += real * even + imaginary * TIMES_I(even);
            else result[i] = even;
        }
    }
}

INLINE void project_few(int width, int count, const int *rows, int64_t length, const double *stack,
                        const Row *x, Row *products, int packs) {
    Row real[STREAMS] = {0}, imaginary[STREAMS] = {0};
    for (int r = 0; r < count; r++) {
        int64_t i = rows[r];
        UNROLLED for (int s = 0; s < width; s++) {
            const double *entry = stack + 2 * (s * length + i);
            real[s] += entry[0] * x[i], imaginary[s] += entry[1] * x[i];
        }
    }
    for (int s = 0; s < width; s++) products[s * packs] += real[s] - TIMES_I(imaginary[s]);
}

void project_packs(int packs, int64_t height, int count, const int *rows, int vectors,
                   int64_t length, const double *stack, const void *x, void *products) {
    for (int v = 0, width; v < vectors; v += width) {
        width = v + STREAMS <= vectors ? STREAMS : 1;
        for (int p = 0; p < packs; p++) {
            const Row *given = (const Row *)x + p * height;
            Row *result = (Row *)products + v * packs + p;
            const double *own = stack + 2 * v * length;
            if (width == 1) project_few(1, count, rows, length, own, given, result, packs);
            else project_few(STREAMS, count, rows, length, own, given, result, packs);
        }
    }
}

INLINE void combine_few(int width, int64_t length, const double *stack, const Row *coefficients,
                        int packs, Row *restrict x) {
    Row plain[STREAMS], turned[STREAMS];
    for (int s = 0; s < width; s++) plain[s] = coefficients[s * packs], turned[s] = TIMES_I(plain[s]);
    for (int64_t i = 0; i < length; i++) {
        Row real = x[i], imaginary = {0};
        UNROLLED for (int s = 0; s < width; s++) {
            const double *entry = stack + 2 * (s * length + i);
            real += entry[0] * plain[s], imaginary += entry[1] * turned[s];
        }
        x[i] = real + imaginary;
    }
}

void combine_packs(int packs, int64_t height, int vectors, int64_t length, const double *stack,
                   const void *coefficients, void *x) {
    for (int v = 0, width; v < vectors; v += width) {
        width = v + STREAMS <= vectors ? STREAMS : 1;
        for (int p = 0; p < packs; p++) {
            const Row *given = (const Row *)coefficients + v * packs + p;
            Row *result = (Row *)x + p * height;
            if (width == 1) combine_few(1, length, stack + 2 * v * length, given, packs, result);
            else combine_few(STREAMS, length, stack + 2 * v * length, given, packs, result);
        }
    }
}

void unpack_columns(int64_t height, int first, int count, int64_t length, const void *x, void *stack) {
    for (int c = first; c < first + count; c++) {
        const double complex *given = (const double complex *)x + c / 4 * 4 * height + c % 4;
        double complex *result = (double complex *)stack + (c - first) * length;
        for (int64_t i = 0; i < length; i++) result[i] = given[4 * i];
    }
}
