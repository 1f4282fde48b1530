// The substitutions of fronts.c for one scalar type T.

// Takes `count` rows of x, at most four, each times its factor, from `target`. x has r columns.
static inline __attribute__((always_inline)) void NAME(subtract_few)(
    T *restrict target, const T *x, size_t r, const int *rows, int count, const T *factors,
    size_t step, int conjugate) {
    const T *sources[4];
    T own[4];
    for (int s = 0; s < count; s++)
        sources[s] = x + rows[s] * r, own[s] = conjugate ? CONJ(factors[s * step]) : factors[s * step];
    for (size_t j = 0; j < r; j++) {
        T value = target[j];
        for (int s = 0; s < count; s++) value -= own[s] * sources[s][j];
        target[j] = value;
    }
}

// The same for any number of rows. Each call has a constant count, so that its loop is unrolled.
static inline void NAME(subtract_rows)(T *restrict target, const T *x, size_t r, const int *rows,
                                       int count, const T *factors, size_t step, int conjugate) {
    for (; count >= 4; count -= 4, rows += 4, factors += 4 * step)
        NAME(subtract_few)(target, x, r, rows, 4, factors, step, conjugate);
    if (count == 3) NAME(subtract_few)(target, x, r, rows, 3, factors, step, conjugate);
    if (count == 2) NAME(subtract_few)(target, x, r, rows, 2, factors, step, conjugate);
    if (count == 1) NAME(subtract_few)(target, x, r, rows, 1, factors, step, conjugate);
}

// Substitutes by the columns j to k of a panel P of height n.
static inline void NAME(forward_column)(const T *restrict P, size_t n, size_t j, size_t k, int unit,
                                        T *restrict w) {
    for (; j + 4 <= k; j += 4) {
        const T *a = P + j * n, *b = a + n, *c = b + n, *d = c + n;
        T w0 = w[j], w1, w2, w3;
        if (!unit) w0 *= 1 / creal(a[j]);
        w1 = w[j + 1] - a[j + 1] * w0;
        if (!unit) w1 *= 1 / creal(b[j + 1]);
        w2 = w[j + 2] - a[j + 2] * w0 - b[j + 2] * w1;
        if (!unit) w2 *= 1 / creal(c[j + 2]);
        w3 = w[j + 3] - a[j + 3] * w0 - b[j + 3] * w1 - c[j + 3] * w2;
        if (!unit) w3 *= 1 / creal(d[j + 3]);
        w[j] = w0, w[j + 1] = w1, w[j + 2] = w2, w[j + 3] = w3;
        for (size_t i = j + 4; i < n; i++) w[i] -= a[i] * w0 + b[i] * w1 + c[i] * w2 + d[i] * w3;
    }
    for (; j < k; j++) {
        const T *a = P + j * n;
        T w0 = unit ? w[j] : (w[j] *= 1 / creal(a[j]));
        for (size_t i = j + 1; i < n; i++) w[i] -= a[i] * w0;
    }
}

// The same for a front too short to pay for vector instructions, on its rows of x in place.
static inline void NAME(forward_short)(const T *restrict P, size_t n, size_t k, const int *rows,
                                       T *restrict x) {
    size_t j = 0;
    for (; j + 4 <= k; j += 4) {
        const T *a = P + j * n, *b = a + n, *c = b + n, *d = c + n;
        T w0 = x[rows[j]] * (1 / creal(a[j]));
        T w1 = (x[rows[j + 1]] - a[j + 1] * w0) * (1 / creal(b[j + 1]));
        T w2 = (x[rows[j + 2]] - a[j + 2] * w0 - b[j + 2] * w1) * (1 / creal(c[j + 2]));
        T w3 = (x[rows[j + 3]] - a[j + 3] * w0 - b[j + 3] * w1 - c[j + 3] * w2) * (1 / creal(d[j + 3]));
        x[rows[j]] = w0, x[rows[j + 1]] = w1, x[rows[j + 2]] = w2, x[rows[j + 3]] = w3;
        for (size_t i = j + 4; i < n; i++) x[rows[i]] -= a[i] * w0 + b[i] * w1 + c[i] * w2 + d[i] * w3;
    }
    for (; j < k; j++) {
        const T *a = P + j * n;
        T w0 = x[rows[j]] *= 1 / creal(a[j]);
        for (size_t i = j + 1; i < n; i++) x[rows[i]] -= a[i] * w0;
    }
}

static inline void NAME(backward_column)(const T *restrict P, size_t n, size_t first, size_t k,
                                         T *restrict w) {
    for (; k >= first + 4; k -= 4) {
        size_t j = k - 4;
        const T *a = P + j * n, *b = a + n, *c = b + n, *d = c + n;
        T s0 = w[j], s1 = w[j + 1], s2 = w[j + 2], s3 = w[j + 3];
        for (size_t i = k; i < n; i++) {
            s0 -= CONJ(a[i]) * w[i], s1 -= CONJ(b[i]) * w[i];
            s2 -= CONJ(c[i]) * w[i], s3 -= CONJ(d[i]) * w[i];
        }
        w[j + 3] = s3 = s3 * CONJ(1 / d[j + 3]);
        w[j + 2] = s2 = (s2 - CONJ(c[j + 3]) * s3) * CONJ(1 / c[j + 2]);
        w[j + 1] = s1 = (s1 - CONJ(b[j + 3]) * s3 - CONJ(b[j + 2]) * s2) * CONJ(1 / b[j + 1]);
        s0 -= CONJ(a[j + 3]) * s3 + CONJ(a[j + 2]) * s2 + CONJ(a[j + 1]) * s1;
        w[j] = s0 * CONJ(1 / a[j]);
    }
    while (k-- > first) {
        const T *a = P + k * n;
        T s = w[k];
        for (size_t i = k + 1; i < n; i++) s -= CONJ(a[i]) * w[i];
        w[k] = s * CONJ(1 / a[k]);
    }
}

// The same for a short front, in place. `volatile` keeps the compiler from vector instructions.
static inline void NAME(backward_short)(const T *restrict P, size_t n, size_t k, const int *rows,
                                        volatile T *x) {
    for (; k >= 4; k -= 4) {
        size_t j = k - 4;
        const T *a = P + j * n, *b = a + n, *c = b + n, *d = c + n;
        T s0 = x[rows[j]], s1 = x[rows[j + 1]], s2 = x[rows[j + 2]], s3 = x[rows[j + 3]];
        for (size_t i = n - 1; i >= k; i--) {
            T v = x[rows[i]];
            s0 -= CONJ(a[i]) * v, s1 -= CONJ(b[i]) * v, s2 -= CONJ(c[i]) * v, s3 -= CONJ(d[i]) * v;
        }
        x[rows[j + 3]] = s3 = s3 * CONJ(1 / d[j + 3]);
        x[rows[j + 2]] = s2 = (s2 - CONJ(c[j + 3]) * s3) * CONJ(1 / c[j + 2]);
        x[rows[j + 1]] = s1 = (s1 - CONJ(b[j + 3]) * s3 - CONJ(b[j + 2]) * s2) * CONJ(1 / b[j + 1]);
        s0 -= CONJ(a[j + 3]) * s3 + CONJ(a[j + 2]) * s2 + CONJ(a[j + 1]) * s1;
        x[rows[j]] = s0 * CONJ(1 / a[j]);
    }
    while (k--) {
        const T *a = P + k * n;
        T s = x[rows[k]];
        for (size_t i = n - 1; i > k; i--) s -= CONJ(a[i]) * x[rows[i]];
        x[rows[k]] = s * CONJ(1 / a[k]);
    }
}

// x has r columns and is stored by rows, so a front's rows of it are an r x n matrix for BLAS.
static int NAME(forward)(const Fronts *tree, const T *base, int unit, T *x, int r) {
    T one = 1, minus = -1, *w = malloc((tallest(tree->count, tree->starts) * r + 1) * sizeof(T));
    if (!w) return OUT_OF_MEMORY;
    for (int f = 0; f < tree->count; f++) {
        int n = tree->starts[f + 1] - tree->starts[f], k = tree->widths[f], m = n - k;
        const int *rows = tree->rows + tree->starts[f];
        const T *P = PANEL(base, tree->offsets[f]);
        if (k == 0) continue;
        for (int j = 0; unit && j < k; j++) {
            size_t other = rows[(int)creal(P[(size_t)j * n + j])];
            for (int c = 0; c < r; c++) SWAP(x[(size_t)rows[j] * r + c], x[other * r + c]);
        }
        if (r <= FEW_COLUMNS) {
            if (r == 1 && n <= SHORT_FRONT && !unit) {
                NAME(forward_short)(P, n, k, rows, x);
                continue;
            }
            for (int c = 0; c < r; c++)
                for (int i = 0; i < n; i++) w[c * n + i] = x[(size_t)rows[i] * r + c];
            for (int j = 0; j < k; j += STRIP)
                for (int c = 0; c < r; c++)
                    NAME(forward_column)(P, n, j, j + STRIP < k ? j + STRIP : k, unit, w + c * n);
            for (int c = 0; c < r; c++)
                for (int i = 0; i < n; i++) x[(size_t)rows[i] * r + c] = w[c * n + i];
            continue;
        }
        if (k <= NARROW_FRONT) {
            for (int i = 0; i < n; i++) {
                T *row = x + (size_t)rows[i] * r;
                NAME(subtract_rows)(row, x, r, rows, i < k ? i : k, P + i, n, 0);
                if (i >= k || unit) continue;
                double inverse = 1 / creal(P[i * n + i]);
                for (int c = 0; c < r; c++) row[c] *= inverse;
            }
            continue;
        }
        for (size_t i = 0; i < (size_t)n; i++) memcpy(w + i * r, x + (size_t)rows[i] * r, r * sizeof(T));
        BLAS(TRSM)("R", "L", "T", unit ? "U" : "N", &r, &k, &one, P, &n, w, &r);
        if (m) BLAS(GEMM)("N", "T", &r, &m, &k, &minus, w, &r, P + k, &n, &one, w + (size_t)k * r, &r);
        for (size_t i = 0; i < (size_t)n; i++) memcpy(x + (size_t)rows[i] * r, w + i * r, r * sizeof(T));
    }
    return free(w), 0;
}

static int NAME(backward)(const Fronts *tree, const T *base, T *x, int r) {
    T one = 1, minus = -1, *w = malloc((tallest(tree->count, tree->starts) * r + 1) * sizeof(T));
    if (!w) return OUT_OF_MEMORY;
    int64_t fetched = INT64_MAX;
    for (int f = tree->count - 1; f >= 0; f--) {
        int n = tree->starts[f + 1] - tree->starts[f], k = tree->widths[f], m = n - k;
        const int *rows = tree->rows + tree->starts[f];
        const T *P = PANEL(base, tree->offsets[f]);
        if (k == 0) continue;
        if (r <= FEW_COLUMNS) {
            if (base) {  // processors foresee a walk backwards through small panels badly
                int64_t start = tree->offsets[f] * sizeof(T), end = start > AHEAD ? start - AHEAD : 0;
                for (fetched = fetched < start ? fetched : start; fetched > end; fetched -= 64)
                    __builtin_prefetch((const char *)base + fetched);
            }
            if (r == 1 && n <= SHORT_FRONT) {
                NAME(backward_short)(P, n, k, rows, x);
                continue;
            }
            for (int c = 0; c < r; c++)
                for (int i = 0; i < n; i++) w[c * n + i] = x[(size_t)rows[i] * r + c];
            for (int j = k; j > 0; j -= STRIP)
                for (int c = 0; c < r; c++)
                    NAME(backward_column)(P, n, j > STRIP ? j - STRIP : 0, j, w + c * n);
            for (int c = 0; c < r; c++)
                for (int i = 0; i < k; i++) x[(size_t)rows[i] * r + c] = w[c * n + i];
            continue;
        }
        if (k <= NARROW_FRONT) {
            for (int j = k - 1; j >= 0; j--) {
                T *row = x + (size_t)rows[j] * r, inverse = CONJ(1 / P[j * n + j]);
                NAME(subtract_rows)(row, x, r, rows + j + 1, n - j - 1, P + j * n + j + 1, 1, 1);
                for (int c = 0; c < r; c++) row[c] *= inverse;
            }
            continue;
        }
        for (size_t i = 0; i < (size_t)n; i++)
            for (int c = 0; c < r; c++) w[i * r + c] = CONJ(x[(size_t)rows[i] * r + c]);
        if (m) BLAS(GEMM)("N", "N", &r, &k, &m, &minus, w + (size_t)k * r, &r, P + k, &n, &one, w, &r);
        BLAS(TRSM)("R", "L", "N", "N", &r, &k, &one, P, &n, w, &r);
        for (size_t i = 0; i < (size_t)k; i++)
            for (int c = 0; c < r; c++) x[(size_t)rows[i] * r + c] = CONJ(w[i * r + c]);
    }
    return free(w), 0;
}

// y = K x, for the square blocks of K, stored by rows one after the other. x and y are as above.
static void NAME(multiply_blocks)(int count, const int *sizes, const T *K, const T *x, T *y, int r) {
    T one = 1, zero = 0;
    for (int b = 0; b < count; b++) {
        int n = sizes[b];
        if (r > FEW_COLUMNS) BLAS(GEMM)("N", "N", &r, &n, &n, &one, x, &r, K, &n, &zero, y, &r);
        else for (size_t i = 0; i < (size_t)n; i++)
            for (int c = 0; c < r; c++) {
                T dot = 0;
                if (r == 1) for (int j = 0; j < n; j++) dot += K[i * n + j] * x[j];
                else for (int j = 0; j < n; j++) dot += K[i * n + j] * x[j * r + c];
                y[i * r + c] = dot;
            }
        K += (size_t)n * n, x += (size_t)n * r, y += (size_t)n * r;
    }
}
