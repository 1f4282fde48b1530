// The eliminations and substitutions of symmetric.c for one scalar type T. All is stored by columns.

// Takes L D Lᵀ from the lower part of the m x n matrix C. L has k columns, and the inverses of D are
// on the diagonal of `pivots`. Both have the leading dimension ld. W has room for STRIP x k.
static void NAME(update)(T *C, int ldc, int m, int n, const T *L, const T *pivots, int ld, int k,
                         T *W) {
    T one = 1, minus = -1;
    int small = (size_t)m * n * k <= SMALL_UPDATE, strip = n < 128 ? 32 : n < 4 * STRIP ? n / 32 * 8 : STRIP;
    for (int first = 0; first < n; first += strip) {
        int width = n - first < strip ? n - first : strip, height = m - first;
        for (size_t p = 0; p < (size_t)k; p++) {
            T pivot = 1 / pivots[p * ld + p];
            for (int j = 0; j < width; j++) W[p * width + j] = pivot * L[p * ld + first + j];
        }
        T *corner = C + (size_t)first * ldc + first;
        if (!small) {
            gemm[IS_COMPLEX]("N", "T", &height, &width, &k, &minus, L + first, &ld, W, &width, &one,
                             corner, &ldc);
            continue;
        }
        for (size_t j = 0; j < (size_t)width; j++) {
            T *restrict column = corner + j * ldc;
            size_t p = 0;
            for (; p + 2 <= (size_t)k; p += 2) {
                const T *restrict a = L + p * ld + first, *restrict b = a + ld;
                T fa = W[p * width + j], fb = W[(p + 1) * width + j];
                for (int i = j; i < height; i++) column[i] -= fa * a[i] + fb * b[i];
            }
            if (p == (size_t)k) continue;
            T factor = W[p * width + j];
            for (int i = j; i < height; i++) column[i] -= factor * L[p * ld + first + i];
        }
    }
}

// Turns the n x k panel P into L, with the inverses of D on its diagonal.
static int NAME(factorize_panel)(T *P, int ld, int n, int k, T *W) {
    if (k > FEW_PIVOTS) {
        int half = (k / 2 + FEW_PIVOTS - 1) / FEW_PIVOTS * FEW_PIVOTS;
        T *right = P + (size_t)half * ld + half;
        if (NAME(factorize_panel)(P, ld, n, half, W)) return BREAKDOWN;
        NAME(update)(right, ld, n - half, k - half, P + half, P, ld, half, W);
        return NAME(factorize_panel)(right, ld, n - half, k - half, W);
    }
    for (size_t j = 0; j < (size_t)k; j++) {
        T *restrict column = P + j * ld;
        for (size_t p = 0; p < j; p++) {
            const T *restrict done = P + p * ld;
            T factor = W[p] * done[j];
            for (int i = j; i < n; i++) column[i] -= factor * done[i];
        }
        T inverse = 1 / (W[j] = column[j]);
        if (!__builtin_isfinite(creal(inverse)) || inverse == 0) return BREAKDOWN;
        column[j] = inverse;
        for (int i = j + 1; i < n; i++) column[i] *= inverse;
    }
    return 0;
}

// Eliminates the first k of a front's n unknowns. R is its part on the others.
static int NAME(eliminate)(int n, int k, T *P, T *R, T *W) {
    if (k == 0) return 0;
    if (NAME(factorize_panel)(P, n, n, k, W)) return BREAKDOWN;
    NAME(update)(R, n - k, n - k, n - k, P + k, P, n, k, W);
    return 0;
}

static void NAME(pack_triangle)(size_t m, const T *R, T *triangle) {
    for (size_t j = 0; j < m; triangle += m - j++) memcpy(triangle, R + j * m + j, (m - j) * sizeof(T));
}

// Column j of a front, indexed by the front's rows.
INLINE T *NAME(column)(size_t n, size_t k, T *P, T *R, size_t j) {
    return j < k ? P + j * n : R + (j - k) * (n - k) - k;
}

static int NAME(factorize)(int count, const int64_t *starts, const int *widths, const int *all_rows,
                           const int64_t *offsets, const int *first, const int *next,
                           const int *order, const int64_t *places, int size, const int *indptr,
                           const int *indices, const T *values, T *panels, T *stack, T *schur) {
    int status = 0, widest = FEW_PIVOTS;
    for (int f = 0; f < count; f++) widest = widths[f] > widest ? widths[f] : widest;
    int *position = malloc((2 * (size_t)size + 1) * sizeof(int)), *place = position + size;
    T *W = malloc((size_t)widest * STRIP * sizeof(T));
    if (!position || !W) return free(position), free(W), OUT_OF_MEMORY;
    for (int i = 0; i < size; i++) position[i] = -1;
    for (int done = 0; done < count && !status; done++) {
        int f = order[done], is_root = f == count - 1;  // it has the unknowns kept, and eliminates none
        size_t n = starts[f + 1] - starts[f], k = widths[f], m = n - k;
        const int *rows = all_rows + starts[f];
        T *P = panels + offsets[f], *R = stack + places[f];
        memset(P, 0, n * k * sizeof(T));
        // BLAS also writes the part of a strip that is above the diagonal.
        if (m <= STRIP) memset(R, 0, m * m * sizeof(T));
        else for (size_t j = 0; j < m; j++)
            memset(R + j * m + (j > STRIP ? j - STRIP : 0), 0, (j > STRIP ? m - j + STRIP : m) * sizeof(T));
        for (size_t i = 0; i < n; i++) position[rows[i]] = i;
        for (int j = 0; j < (int)(is_root ? n : k); j++) {
            T *column = NAME(column)(n, k, P, R, j);
            for (int e = indptr[rows[j]]; e < indptr[rows[j] + 1]; e++)
                if (position[indices[e]] >= j) column[position[indices[e]]] = values[e];
        }
        for (int c = first[f]; c >= 0; c = next[c]) {
            size_t height = starts[c + 1] - starts[c] - widths[c];
            for (size_t i = 0; i < height; i++) place[i] = position[all_rows[starts[c] + widths[c] + i]];
            for (size_t j = 0; j < height; j++) {
                const T *restrict given = stack + places[c] + j * height;
                T *restrict column = NAME(column)(n, k, P, R, place[j]);
                for (size_t i = j; i < height; i++) column[place[i]] += given[i];
            }
        }
        for (size_t i = 0; i < n; i++) position[rows[i]] = -1;
        if (is_root) NAME(pack_triangle)(m, R, schur);
        else status = NAME(eliminate)(n, k, P, R, W);
    }
    return free(position), free(W), status;
}

static void NAME(add_triangle)(int given_is_complex, int size, const int *places, const void *given,
                               int n, int k, T *P, T *R) {
    for (size_t j = 0, at = 0; j < (size_t)size; j++) {
        T *column = NAME(column)(n, k, P, R, places[j]);
        for (size_t i = j; i < (size_t)size; i++, at++) {
            T value = given_is_complex ? ((const T *)given)[at] : ((const double *)given)[at];
            if (places[i] >= places[j]) column[places[i]] += value;
            else NAME(column)(n, k, P, R, places[i])[places[j]] += value;
        }
    }
}

static int NAME(eliminate_dense)(int n, int k, T *P, T *R, T *schur) {
    T *W = malloc(((size_t)k + FEW_PIVOTS) * STRIP * sizeof(T));
    if (!W) return OUT_OF_MEMORY;
    int status = NAME(eliminate)(n, k, P, R, W);
    NAME(pack_triangle)(n - k, R, schur);
    return free(W), status;
}

#if IS_COMPLEX
#define TIMES(value, w, turned) (creal(value) * (w) + cimag(value) * (turned))
#else
#define TIMES(value, w, turned) ((value) * (w))
#endif

// Substitutes by `width` columns of a panel. P starts on their diagonal, and n rows are left.
INLINE void NAME(forward_few)(int width, const T *P, size_t ld, size_t n, const int *rows,
                              const Mask *mask, Row *x) {
    Row w[COLUMNS], turned[COLUMNS];
    UNROLLED for (int j = 0; j < width; j++) {
        Row value = x[rows[j]];
        UNROLLED for (int p = 0; p < j; p++) value -= TIMES(P[p * ld + j], w[p], turned[p]);
        x[rows[j]] = value, w[j] = (Row)((Mask)value & *mask), turned[j] = TIMES_I(w[j]);
    }
    const char *ahead = (const char *)(P + width * ld) + AHEAD;
    for (size_t i = width; i < n; i++) {
        __builtin_prefetch(ahead + i * width * sizeof(T));
        Row value = x[rows[i]];
        UNROLLED for (int p = 0; p < width; p++) value -= TIMES(P[p * ld + i], w[p], turned[p]);
        x[rows[i]] = value;
    }
    (void)turned;
}

INLINE void NAME(backward_few)(int width, const T *P, size_t ld, size_t n, const int *rows,
                               const Mask *mask, Row *x) {
    Row real[COLUMNS], imaginary[COLUMNS], w[COLUMNS];
    UNROLLED for (int j = 0; j < width; j++) real[j] = imaginary[j] = (Row){0};
    const char *ahead = (const char *)P - AHEAD;
    for (size_t i = n; i-- > (size_t)width;) {
        __builtin_prefetch(ahead - (n - i) * width * sizeof(T));
        Row value = x[rows[i]];
        UNROLLED for (int j = 0; j < width; j++) {
            real[j] += creal(P[j * ld + i]) * value;
            if (IS_COMPLEX) imaginary[j] += cimag(P[j * ld + i]) * value;
        }
    }
    UNROLLED for (int j = width - 1; j >= 0; j--) {
        Row old = x[rows[j]], value = TIMES(P[j * ld + j], old, TIMES_I(old)) - real[j];
        if (IS_COMPLEX) value -= TIMES_I(imaginary[j]);
        UNROLLED for (int i = width - 1; i > j; i--) value -= TIMES(P[j * ld + i], w[i], TIMES_I(w[i]));
        w[j] = value, x[rows[j]] = (Row)(((Mask)value & *mask) | ((Mask)old & ~*mask));
    }
}
#undef TIMES

// Each call has a constant width, so that its loops are unrolled.
#define BY_COLUMNS(few, j, width) \
    switch (width) { \
        case 1: few(1, P + j * n + j, n, n - j, own + j, mask, x); break; \
        case 2: few(2, P + j * n + j, n, n - j, own + j, mask, x); break; \
        case 3: few(3, P + j * n + j, n, n - j, own + j, mask, x); break; \
        case 4: few(4, P + j * n + j, n, n - j, own + j, mask, x); break; \
        default: few(COLUMNS, P + j * n + j, n, n - j, own + j, mask, x); \
    }

static void NAME(forward)(int count, const int64_t *starts, const int *widths, const int *rows,
                          const int64_t *offsets, const T *panels, const Mask *mask, Row *x) {
    for (int f = 0; f < count; f++) {
        size_t n = starts[f + 1] - starts[f], k = widths[f];
        const int *own = rows + starts[f];
        const T *P = panels + offsets[f];
        for (size_t j = 0, width; j < k; j += width) {
            width = k - j >= COLUMNS ? COLUMNS : k - j >= 4 ? 4 : k - j;
            BY_COLUMNS(NAME(forward_few), j, width)
        }
    }
}

static void NAME(backward)(int count, const int64_t *starts, const int *widths, const int *rows,
                           const int64_t *offsets, const T *panels, const Mask *mask, Row *x) {
    for (int f = count - 1; f >= 0; f--) {
        size_t n = starts[f + 1] - starts[f];
        const int *own = rows + starts[f];
        const T *P = panels + offsets[f];
        for (size_t j = widths[f], width; j > 0;) {
            width = j >= COLUMNS ? COLUMNS : j >= 4 ? 4 : j, j -= width;
            BY_COLUMNS(NAME(backward_few), j, width)
        }
    }
}
#undef BY_COLUMNS
