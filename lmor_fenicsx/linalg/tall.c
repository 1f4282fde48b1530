// Products with real matrices of many rows and few columns. Each array comes with the distance
// between its rows.

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// BEGIN EXPORTS
int tall_energies(int64_t n, int k, const int32_t *indptr, const int32_t *indices,
                  const double *data, const double *X, int64_t ldx, double *result);
void tall_sparse(int64_t n, int k, const int32_t *indptr, const int32_t *indices, const double *data,
                 const double *X, int64_t ldx, double *Y, int64_t ldy);
void tall_norms(int64_t n, int k, const double *weights, const double *X, int64_t ldx, double *peaks,
                double *norms);
// END EXPORTS

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

// A tile of a Gram matrix fills 12 vector registers. BLOCK rows are worked on at a time.
enum { HEIGHT = 6, WIDTH = 8, BLOCK = 96 };

// So many fours of columns of one row of A X.
static inline void sparse_row(int fours, int first, int last, const int32_t *indices,
                              const double *data, const double *X, int64_t ldx, double *y) {
    Four sums[4] = {0};
    for (int e = first; e < last; e++)
        for (int c = 0; c < fours; c++) sums[c] += data[e] * ((const Four *)(X + indices[e] * ldx))[c];
    for (int c = 0; c < fours; c++) ((Four *)y)[c] = sums[c];
}

// Y = A X, for n rows of A in CSR.
void tall_sparse(int64_t n, int k, const int32_t *indptr, const int32_t *indices, const double *data,
                 const double *X, int64_t ldx, double *Y, int64_t ldy) {
    for (int64_t i = 0; i < n; i++, Y += ldy) {
        int first = indptr[i], last = indptr[i + 1], j = 0;
        for (; j + 16 <= k; j += 16) sparse_row(4, first, last, indices, data, X + j, ldx, Y + j);
        if (j + 8 <= k) sparse_row(2, first, last, indices, data, X + j, ldx, Y + j), j += 8;
        if (j + 4 <= k) sparse_row(1, first, last, indices, data, X + j, ldx, Y + j), j += 4;
        if (j < k && j) sparse_row(1, first, last, indices, data, X + k - 4, ldx, Y + k - 4), j = k;
        for (; j < k; j++) {
            double sum = 0;
            for (int e = first; e < last; e++) sum += data[e] * X[indices[e] * ldx + j];
            Y[j] = sum;
        }
    }
}

// Adds one tile of X' Y to C. All three have rows of this length.
static inline void add_tile(int64_t rows, const double *X, const double *Y, double *C, int64_t length) {
    Four sums[HEIGHT][2] = {0};
    for (int64_t s = 0; s < rows; s++, X += length, Y += length) {
        Four left = *(const Four *)Y, right = *(const Four *)(Y + 4);
        for (int i = 0; i < HEIGHT; i++) sums[i][0] += X[i] * left, sums[i][1] += X[i] * right;
    }
    for (int i = 0; i < HEIGHT; i++, C += length) *(Four *)C += sums[i][0], *(Four *)(C + 4) += sums[i][1];
}

// X' A X for a symmetric A. Only the tiles of its lower half are computed.
int tall_energies(int64_t n, int k, const int32_t *indptr, const int32_t *indices,
                  const double *data, const double *X, int64_t ldx, double *result) {
    int64_t K = (k + HEIGHT + WIDTH) / WIDTH * WIDTH, bytes = (2 * BLOCK + K) * K * sizeof(double);
    double *block = aligned_alloc(64, bytes);
    if (!block) return 1;
    double *images = block + BLOCK * K, *sums = images + BLOCK * K;
    memset(block, 0, bytes);
    for (int64_t start = 0; start < n; start += BLOCK) {
        int64_t rows = n - start < BLOCK ? n - start : BLOCK;
        tall_sparse(rows, k, indptr + start, indices, data, X, ldx, images, K);
        for (int64_t i = 0; i < rows; i++) memcpy(block + i * K, X + (start + i) * ldx, k * sizeof(double));
        for (int j = 0; j < k; j += WIDTH)
            for (int i = j; i < k; i += HEIGHT) add_tile(rows, block + i, images + j, sums + i * K + j, K);
    }
    for (int i = 0; i < k; i++)
        for (int j = 0; j <= i; j++) result[i * k + j] = result[j * k + i] = sums[i * K + j];
    return free(block), 0;
}

// The norms of the columns of diag(weights) X, in units of the `peaks` given. These are then
// replaced by the largest moduli.
void tall_norms(int64_t n, int k, const double *weights, const double *X, int64_t ldx,
                double *restrict peaks, double *restrict norms) {
    double units[k + 1];
    for (int j = 0; j < k; j++) units[j] = 1 / peaks[j], peaks[j] = norms[j] = 0;
    for (int64_t i = 0; i < n; i++)
        for (int j = 0; j < k; j++) {
            double size = fabs(weights[i] * X[i * ldx + j]), scaled = size * units[j];
            peaks[j] = size > peaks[j] ? size : peaks[j], norms[j] += scaled * scaled;
        }
    for (int j = 0; j < k; j++) norms[j] = sqrt(norms[j]);
}
