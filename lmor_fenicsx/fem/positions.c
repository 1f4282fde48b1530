// Weighted sums of a cell's vertices.

#include <stdint.h>

// BEGIN EXPORTS
void sum_weighted_vertices(int64_t count, const int32_t *cells, const int32_t *local, int vertices,
                           const double *weights, int nodes, const int32_t *dofmap,
                           const double *x, double *points);
// END EXPORTS

// The terms are summed in ascending order, which does not depend on the order of the vertices.
void sum_weighted_vertices(int64_t count, const int32_t *cells, const int32_t *local, int vertices,
                           const double *weights, int nodes, const int32_t *dofmap,
                           const double *x, double *points) {
    double terms[vertices];
    int nonzero[vertices];
    for (int64_t i = 0; i < count; i++) {
        const int32_t *own = dofmap + (int64_t)cells[i] * nodes;
        const double *weight = weights + local[i] * vertices;
        int used = 0;
        for (int k = 0; k < vertices; k++) {
            nonzero[used] = k;
            used += weight[k] != 0;
        }
        for (int axis = 0; axis < 3; axis++) {
            for (int k = 0; k < used; k++) {
                double term = weight[nonzero[k]] * x[3 * (int64_t)own[nonzero[k]] + axis];
                int at = k;
                for (; at > 0 && terms[at - 1] > term; at--) terms[at] = terms[at - 1];
                terms[at] = term;
            }
            volatile double sum = 0;  // so that the compiler keeps the order, and -0.0 becomes 0.0
            for (int k = 0; k < used; k++) sum += terms[k];
            points[3 * i + axis] = sum;
        }
    }
}
