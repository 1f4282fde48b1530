// The eliminations of fronts.c, and its sums of elements, for one scalar type T.

// Eliminates the first k unknowns of the n x n matrix F, which is stored by columns. A definite F
// has its lower triangle only. Otherwise rows are exchanged among the first k; L's diagonal, which
// is 1, records the exchanges, and `upper` receives the n x k conjugate transpose of U.
static int NAME(eliminate)(T *F, int n, int k, T *upper, int *pivots) {
    int m = n - k, info = 0;
    T one = 1, minus = -1, *rest = F + (size_t)k * n + k;
    double real_one = 1, real_minus = -1;
    if (k == 0) return 0;
    if (!upper && (size_t)k * n * n <= SMALL_FRONT) {
        for (int j = 0; j < n; j++) {
            T *restrict column = F + j * n;
            int p = 0, last = k < j ? k : j;
            for (; p + 4 <= last; p += 4) {
                const T *restrict a = F + p * n, *restrict b = a + n, *restrict c = b + n, *restrict d = c + n;
                T fa = CONJ(a[j]), fb = CONJ(b[j]), fc = CONJ(c[j]), fd = CONJ(d[j]);
                for (int i = j; i < n; i++) column[i] -= fa * a[i] + fb * b[i] + fc * c[i] + fd * d[i];
            }
            for (; p < last; p++) {
                const T *restrict done = F + p * n;
                T factor = CONJ(done[j]);
                for (int i = j; i < n; i++) column[i] -= factor * done[i];
            }
            if (j >= k) continue;
            if (!(creal(column[j]) > 0)) return 1;
            double root = sqrt(creal(column[j])), inverse = 1 / root;
            column[j] = root;
            for (int i = j + 1; i < n; i++) column[i] *= inverse;
        }
    } else if (!upper) {
        BLAS(POTRF)("L", &k, F, &n, &info);
        if (info || m == 0) return info;
        BLAS(TRSM)("R", "L", "C", "N", &m, &k, &one, F, &n, F + k, &n);
        BLAS(HERK)("L", "N", &m, &k, &real_minus, F + k, &n, &real_one, rest, &n);
    } else {
        BLAS(GETRF)(&k, &k, F, &n, pivots, &info);
        if (info) return info;
        T *right = F + (size_t)k * n;
        for (int j = 0; j < m; j++)
            for (int i = 0; i < k; i++) SWAP(right[(size_t)j * n + i], right[(size_t)j * n + pivots[i] - 1]);
        if (m) {
            BLAS(TRSM)("L", "L", "N", "U", &k, &m, &one, F, &n, right, &n);
            BLAS(TRSM)("R", "U", "N", "N", &m, &k, &one, F, &n, F + k, &n);
            BLAS(GEMM)("N", "N", &m, &m, &k, &minus, F + k, &n, right, &n, &one, rest, &n);
        }
        for (size_t j = 0; j < (size_t)k; j++) {
            for (size_t i = 0; i < (size_t)n; i++) upper[j * n + i] = i < j ? 0 : CONJ(F[i * n + j]);
            F[j * n + j] = pivots[j] - 1;
        }
    }
    return 0;
}

// Sets F to the sum of the Schur complements that front f's children have left in their matrices.
// It goes column by column, so that F is written once. `work` has room for two numbers for each
// row of each child, and three for each child.
static void NAME(assemble)(T *F, size_t n, const Fronts *tree, int first, const int *next,
                           T *const *matrices, const int *position, int *work, int definite) {
    // A child's part of `work`: its next column, its next run, then its runs of consecutive rows.
    int *own = work;
    for (int c = first; c >= 0; c = next[c]) {
        const int *rows = tree->rows + tree->starts[c] + tree->widths[c];
        int m = tree->starts[c + 1] - tree->starts[c] - tree->widths[c], runs = 0;
        int *starts = own + 2, *places = starts + m + 1;
        for (int i = 0; i < m; i++)
            if (i == 0 || position[rows[i]] != position[rows[i - 1]] + 1)
                starts[runs] = i, places[runs++] = position[rows[i]];
        own[0] = own[1] = 0, starts[runs] = m, own += 2 * m + 3;
    }
    for (size_t j = 0; j < n; j++) {
        T *restrict column = F + j * n;
        // From a little above the diagonal, since LAPACK may read the diagonal blocks whole.
        size_t top = definite && j > 32 ? j - 32 : 0;
        memset(column + top, 0, (n - top) * sizeof(T));
        own = work;
        for (int c = first; c >= 0; c = next[c]) {
            size_t size = tree->starts[c + 1] - tree->starts[c], k = tree->widths[c];
            int m = size - k, at = own[0], run = own[1], *starts = own + 2, *places = starts + m + 1;
            if (at < m && places[run] + at - starts[run] == (int)j) {
                const T *restrict given = matrices[c] + (k + at) * size + k;
                for (int r = definite ? run : 0; starts[r] < m; r++) {
                    int shift = places[r] - starts[r], end = starts[r + 1];
                    for (int i = definite && r == run ? at : starts[r]; i < end; i++)
                        column[i + shift] += given[i];
                }
                own[0]++, own[1] += own[0] == starts[run + 1];
            }
            own += 2 * m + 3;
        }
    }
}

// The same entry by entry, for a front whose runs would be short. `place` has room for its rows.
static void NAME(assemble_short)(T *restrict F, size_t n, const Fronts *tree, int first,
                                 const int *next, T *const *matrices, const int *position,
                                 int *restrict place, int definite) {
    memset(F, 0, n * n * sizeof(T));
    for (int c = first; c >= 0; c = next[c]) {
        size_t size = tree->starts[c + 1] - tree->starts[c], k = tree->widths[c];
        for (size_t i = k; i < size; i++) place[i] = position[tree->rows[tree->starts[c] + i]];
        for (size_t j = k; j < size; j++) {
            const T *restrict given = matrices[c] + j * size;
            T *restrict column = F + place[j] * n;
            for (size_t i = definite ? j : k; i < size; i++) column[place[i]] += given[i];
        }
    }
}

static int NAME(factorize_sparse)(const Fronts *tree, const int *parents, int size,
                                  const int *indptr, const int *indices, const T *values,
                                  const T *transposed, T *lower, T *upper, T *schur) {
    int count = tree->count, status = 0, definite = !upper;
    int *position = workspace(tree, size);
    T **held = calloc(count, sizeof(T *));
    if (!position || !held) return free(position), free(held), OUT_OF_MEMORY;
    int *first = position + size, *next = first + count, *place = next + count;
    for (int i = 0; i < size; i++) position[i] = -1;
    link_children(count, parents, first, next);
    for (int f = 0; f < count && !status; f++) {
        size_t n = tree->starts[f + 1] - tree->starts[f], k = tree->widths[f];
        const int *rows = tree->rows + tree->starts[f];
        int last = f == count - 1;  // it has the unknowns that are kept, and eliminates none
        T *F = last ? schur : (held[f] = malloc(n * n * sizeof(T)));
        if (!F) { status = OUT_OF_MEMORY; break; }
        for (size_t i = 0; i < n; i++) position[rows[i]] = i;
        (n <= SHORT_FRONT ? NAME(assemble_short) : NAME(assemble))(
            F, n, tree, first[f], next, held, position, place, definite);
        for (int c = first[f]; c >= 0; c = next[c]) free(held[c]), held[c] = NULL;
        for (size_t j = 0; j < (last ? n : k); j++)
            for (int e = indptr[rows[j]]; e < indptr[rows[j] + 1]; e++) {
                int i = position[indices[e]];
                if (i < (int)j) continue;
                F[j * n + i] += definite ? CONJ(values[e]) : transposed[e];
                if (!definite && i > (int)j) F[i * n + j] += values[e];
            }
        for (size_t i = 0; i < n; i++) position[rows[i]] = -1;
        T *own = definite ? NULL : upper + tree->offsets[f];
        if (NAME(eliminate)(F, n, k, own, place)) status = BREAKDOWN;
        for (size_t j = 0; j < k; j++) {
            T *column = lower + tree->offsets[f] + j * n;
            memset(column, 0, j * sizeof(T));
            memcpy(column + j, F + j * n + j, (n - j) * sizeof(T));
        }
        if (last && definite)
            for (size_t j = 0; j < n; j++) {
                F[j * n + j] = creal(F[j * n + j]);
                for (size_t i = j + 1; i < n; i++) F[i * n + j] = CONJ(F[j * n + i]);
            }
    }
    for (int f = 0; f < count; f++) free(held[f]);
    return free(position), free(held), status;
}

// Row i of element e, with its terms weighted and added up.
static void NAME(element_row)(const Elements *sum, const T *weights, size_t e, size_t i,
                              T *restrict row) {
    size_t n = sum->starts[e + 1] - sum->starts[e];
    memset(row, 0, n * sizeof(T));
    for (size_t q = 0, at = e * sum->terms; q < (size_t)sum->terms; q++, at++) {
        if (!sum->addresses[at] || weights[q] == 0) continue;
        T weight = weights[q];
        if (sum->is_complex[at]) {
            const T *restrict given = (const T *)sum->addresses[at] + i * sum->strides[at];
            for (size_t j = 0; j < n; j++) row[j] += weight * given[j];
        } else {
            const double *restrict given = (const double *)sum->addresses[at] + i * sum->strides[at];
            for (size_t j = 0; j < n; j++) row[j] += weight * given[j];
        }
    }
}

static int NAME(factorize_elements)(const Fronts *tree, const int *parents, const int *elements,
                                    const Elements *sum, const T *weights, int size,
                                    const int64_t *uppers, char *stale) {
    int count = tree->count, status = 0, definite = !uppers;
    int *position = workspace(tree, size);
    T *row = malloc((size + 1) * sizeof(T)), **held = malloc(count * sizeof(T *));
    if (!position || !row || !held) return free(position), free(row), free(held), OUT_OF_MEMORY;
    int *first = position + size, *next = first + count, *place = next + count;
    for (int f = 0; f < count; f++) held[f] = PANEL(NULL, tree->offsets[f]);
    link_children(count, parents, first, next);
    for (int f = 0; f < count && !status; f++) {
        if (!stale[f]) continue;
        size_t n = tree->starts[f + 1] - tree->starts[f];
        T *F = held[f];
        for (size_t i = 0; i < n; i++) position[tree->rows[tree->starts[f] + i]] = i;
        if (elements[f] < 0) NAME(assemble)(F, n, tree, first[f], next, held, position, place, definite);
        else {
            for (size_t i = 0; i < n; i++) place[i] = position[sum->rows[sum->starts[elements[f]] + i]];
            for (size_t i = 0; i < n; i++) {
                NAME(element_row)(sum, weights, elements[f], i, row);
                if (definite) for (size_t j = 0; j < n; j++) F[place[i] * n + place[j]] = CONJ(row[j]);
                else for (size_t j = 0; j < n; j++) F[place[j] * n + place[i]] = row[j];
            }
        }
        T *upper = definite ? NULL : PANEL(NULL, uppers[f]);
        if (NAME(eliminate)(F, n, tree->widths[f], upper, place)) status = BREAKDOWN;
        else stale[f] = 0;
    }
    return free(position), free(row), free(held), status;
}

// For each element, its matrix times its rows of x. Vectors are stored one after the other here.
static int NAME(multiply_elements)(const Elements *sum, const T *weights, int columns,
                                   const T *x, T *y) {
    size_t total = sum->starts[sum->count];
    memset(y, 0, columns * total * sizeof(T));
    for (int e = 0; e < sum->count; e++) {
        size_t start = sum->starts[e], n = sum->starts[e + 1] - start;
        for (size_t q = 0, at = e * sum->terms; q < (size_t)sum->terms; q++, at++) {
            if (!sum->addresses[at] || weights[q] == 0) continue;
            for (size_t i = 0; i < n; i++)
                for (int c = 0; c < columns; c++) {
                    const T *restrict given = x + c * total + start;
                    T dot = 0;
                    if (sum->is_complex[at]) {
                        const T *row = (const T *)sum->addresses[at] + i * sum->strides[at];
                        for (size_t j = 0; j < n; j++) dot += row[j] * given[j];
                    } else {
                        const double *row = (const double *)sum->addresses[at] + i * sum->strides[at];
                        for (size_t j = 0; j < n; j++) dot += row[j] * given[j];
                    }
                    y[c * total + start + i] += weights[q] * dot;
                }
        }
    }
    return 0;
}
