// Adding the tensors of cells into CSR matrices and into vectors.
//
// `dofs` (count, d) has the rows of each cell. A number is `width` doubles: 2 if it is complex.

#include <math.h>
#include <stdint.h>
#include <string.h>

// BEGIN EXPORTS
void list_cells_by_row(int size, int count, int d, const int32_t *dofs, int32_t *starts,
                       int32_t *visits);
void find_cell_pattern(int size, int d, const int32_t *dofs, const int32_t *starts,
                       const int32_t *visits, int32_t *indptr, int32_t *unsorted, int32_t *work);
void sort_cell_pattern(int size, const int32_t *indptr, const int32_t *unsorted, int32_t *indices,
                       int32_t *work);
void add_cell_matrices(int size, int d, const int32_t *dofs, const int32_t *starts,
                       const int32_t *visits, int width, const double *tensors,
                       const int32_t *indptr, const int32_t *indices, double *values,
                       int32_t *work);
void add_cell_scales(int count, int d, const int32_t *dofs, int width, const double *tensors,
                     const int32_t *groups, double *scales);
void add_cell_vectors(int64_t count, const int32_t *dofs, int width, const double *tensors,
                      double *vector);
int check_hermitian_entries(int size, const int32_t *indptr, const int32_t *indices, int width,
                            const double *values, const double *bounds, const uint8_t *used,
                            int32_t *work);
// END EXPORTS

// A row's scale is at least this share of the largest entry between two unknowns of its group.
#define LEAST_SCALE 0.25

// Calls a loop with d as a constant for the lowest-order elements, so that it is unrolled.
#define UNROLLED(loop, count, d, ...)              \
    (d == 3   ? loop(count, 3, __VA_ARGS__)        \
     : d == 4 ? loop(count, 4, __VA_ARGS__)        \
     : d == 8 ? loop(count, 8, __VA_ARGS__)        \
              : loop(count, d, __VA_ARGS__))

static inline double modulus(double real, double imag) {
    return imag == 0 ? fabs(real) : hypot(real, imag);
}

// Row r is visited by the pairs (cell, index in it) from `starts[r]` to `starts[r + 1]`, in the
// order of the cells. `starts` has size + 2 entries.
void list_cells_by_row(int size, int count, int d, const int32_t *dofs, int32_t *starts,
                       int32_t *visits) {
    memset(starts, 0, (size + 2) * sizeof *starts);
    for (int64_t k = 0; k < (int64_t)count * d; k++) starts[dofs[k] + 2]++;
    for (int r = 0; r < size; r++) starts[r + 2] += starts[r + 1];
    for (int cell = 0; cell < count; cell++)
        for (int i = 0; i < d; i++) {
            int64_t at = starts[dofs[(int64_t)cell * d + i] + 1]++;
            visits[2 * at] = cell;
            visits[2 * at + 1] = i;
        }
}

// The diagonal, and all pairs of rows that share a cell. `unsorted` needs size + count d² entries.
static inline __attribute__((always_inline)) void
find_pattern(int size, int d, const int32_t *dofs, const int32_t *starts,
             const int32_t *visits, int32_t *indptr,
             int32_t *restrict unsorted, int32_t *restrict last_row) {
    memset(last_row, -1, size * sizeof *last_row);
    int32_t total = indptr[0] = 0;
    for (int r = 0; r < size; r++) {
        unsorted[total++] = last_row[r] = r;
        for (int64_t at = starts[r]; at < starts[r + 1]; at++) {
            const int32_t *columns = dofs + (int64_t)visits[2 * at] * d;
            for (int j = 0; j < d; j++) {  // with no branch, which could not be predicted
                int32_t column = unsorted[total] = columns[j];
                total += last_row[column] != r;
                last_row[column] = r;
            }
        }
        indptr[r + 1] = total;
    }
}

void find_cell_pattern(int size, int d, const int32_t *dofs, const int32_t *starts,
                       const int32_t *visits, int32_t *indptr, int32_t *unsorted, int32_t *work) {
    UNROLLED(find_pattern, size, d, dofs, starts, visits, indptr, unsorted, work);
}

// The pattern is symmetric, so to transpose it is to sort its rows.
void sort_cell_pattern(int size, const int32_t *indptr, const int32_t *unsorted,
                       int32_t *restrict indices, int32_t *restrict next) {
    memcpy(next, indptr, size * sizeof *next);
    for (int r = 0; r < size; r++)
        for (int32_t k = indptr[r]; k < indptr[r + 1]; k++) indices[next[unsorted[k]]++] = r;
}

// Row by row, so that the place of a column is looked up and not searched for.
static inline __attribute__((always_inline)) void
add_matrices(int size, int d, const int32_t *dofs, const int32_t *starts,
             const int32_t *visits, int width, const double *tensors,
             const int32_t *indptr, const int32_t *indices,
             double *restrict values, int32_t *restrict places) {
    for (int r = 0; r < size; r++) {
        if (starts[r] == starts[r + 1]) continue;
        for (int32_t k = indptr[r]; k < indptr[r + 1]; k++) places[indices[k]] = k;
        for (int64_t at = starts[r]; at < starts[r + 1]; at++) {
            int64_t first = (int64_t)visits[2 * at] * d;
            const double *row = tensors + (first + visits[2 * at + 1]) * d * width;
            if (width == 1)
                for (int j = 0; j < d; j++) values[places[dofs[first + j]]] += row[j];
            else
                for (int j = 0; j < 2 * d; j++)
                    values[2 * (int64_t)places[dofs[first + j / 2]] + j % 2] += row[j];
        }
    }
}

void add_cell_matrices(int size, int d, const int32_t *dofs, const int32_t *starts,
                       const int32_t *visits, int width, const double *tensors,
                       const int32_t *indptr, const int32_t *indices, double *values,
                       int32_t *work) {
    UNROLLED(add_matrices, size, d, dofs, starts, visits, width, tensors, indptr, indices, values,
             work);
}

static inline __attribute__((always_inline)) void
add_scales(int count, int d, const int32_t *dofs, int width,
           const double *tensors, const int32_t *groups, double *restrict scales) {
    double roots[d], inverses[d], sums[d], couplings[d];
    for (int cell = 0; cell < count; cell++, dofs += d, tensors += (int64_t)d * d * width) {
#define SIZE(i, j) \
    modulus(tensors[((i) * d + (j)) * width], width == 1 ? 0 : tensors[((i) * d + (j)) * 2 + 1])
        for (int i = 0; i < d; i++) {
            roots[i] = sqrt(SIZE(i, i));
            inverses[i] = roots[i] > 0 ? 1 / roots[i] : 0;
            couplings[i] = 0;
        }
        int definite = 1;
        for (int i = 0; i < d; i++) {
            double sum = 0, largest = couplings[groups[i]];
            for (int j = 0; j < d; j++) {
                double entry = SIZE(i, j);
                definite &= entry <= 2 * roots[i] * roots[j];
                sum += (entry + SIZE(j, i)) * inverses[j];
                if (j != i && groups[j] == groups[i] && entry > largest) largest = entry;
            }
            couplings[groups[i]] = largest;
            sums[i] = sum * roots[i];
        }
        for (int i = 0; i < d && !definite; i++) {
            sums[i] = 0;
            for (int j = 0; j < d; j++) sums[i] += SIZE(i, j) + SIZE(j, i);
        }
        for (int i = 0; i < d; i++) {
            double own = sums[i] / 2, least = LEAST_SCALE * couplings[groups[i]];
            scales[dofs[i]] += own > 0 && own < least ? least : own;
        }
#undef SIZE
    }
}

// For any p > 0, 2 |x_i x_j| <= |x_i|² p_j / p_i + |x_j|² p_i / p_j. So |x|ᵀ |A| |x| is at most
// Σ_i s_i |x_i|², with s_i = Σ_j (|A_ij| + |A_ji|) / 2 · p_j / p_i. Where A looks semi-definite,
// p = 1 / √|diag A| keeps s_i near A_ii however the unknowns are scaled; elsewhere p = 1.
//
// A kernel adds up the same products of the Jacobian for all unknowns of a group, so a row that is
// small by cancellation has the round-off of the large ones. Hence s_i has a floor, unless the row
// is zero. The floor leaves out the diagonal, where a lumped penalty stands with no effect on the
// other rows. `groups` (d,) has numbers below d.
void add_cell_scales(int count, int d, const int32_t *dofs, int width, const double *tensors,
                     const int32_t *groups, double *scales) {
    if (width == 2) add_scales(count, d, dofs, 2, tensors, groups, scales);
    else UNROLLED(add_scales, count, d, dofs, 1, tensors, groups, scales);
}

// Here `count` is the number of all the cells' entries.
void add_cell_vectors(int64_t count, const int32_t *dofs, int width, const double *tensors,
                      double *restrict vector) {
    for (int part = 0; part < width; part++)
        for (int64_t k = 0; k < count; k++)
            vector[(int64_t)dofs[k] * width + part] += tensors[k * width + part];
}

// Whether |A_ij - conj A_ji| <= bounds_i bounds_j for all used i and j.
int check_hermitian_entries(int size, const int32_t *indptr, const int32_t *indices, int width,
                            const double *values, const double *bounds, const uint8_t *used,
                            int32_t *restrict next) {
    memcpy(next, indptr, size * sizeof *next);
    int hermitian = 1;
    for (int i = 0; i < size && hermitian; i++)
        // The rows above have used up the entries before the diagonal.
        for (int64_t k = next[i]; k < indptr[i + 1]; k++) {
            int32_t j = indices[k];
            int64_t mirror = next[j]++;
            double real = values[k * width] - values[mirror * width];
            double imag = width == 1 ? 0 : values[2 * k + 1] + values[2 * mirror + 1];
            hermitian &= modulus(real, imag) <= bounds[i] * bounds[j] || !(used[i] && used[j]);
        }
    return hermitian;
}
