// The cells near a point, in one pass with no search tree, which would take far longer to build.

#include <stdint.h>

// BEGIN EXPORTS
int64_t find_cells_near(int64_t count, int nodes, const int32_t *dofmap, const double *x,
                        const double *point, double padding, int32_t *found);
// END EXPORTS

static inline int64_t find_cells(int64_t count, int nodes, const int32_t *dofmap, const double *x,
                                 const double *point, double padding, int32_t *restrict found) {
    int64_t total = 0;
    for (int64_t cell = 0; cell < count; cell++, dofmap += nodes) {
        double extent = 0, distance = 0;
        for (int axis = 0; axis < 3; axis++) {
            double low = x[3 * (int64_t)dofmap[0] + axis], high = low;
            for (int k = 1; k < nodes; k++) {
                double value = x[3 * (int64_t)dofmap[k] + axis];
                low = value < low ? value : low;
                high = value > high ? value : high;
            }
            double below = low - point[axis], above = point[axis] - high;
            double beyond = below > above ? below : above;
            extent = high - low > extent ? high - low : extent;
            distance = beyond > distance ? beyond : distance;
        }
        if (distance <= padding * extent) found[total++] = cell;
    }
    return total;
}

// Lists the cells whose nodes' bounding box, widened by `padding` times its longest side, holds
// the point (3,). Returns how many there are.
int64_t find_cells_near(int64_t count, int nodes, const int32_t *dofmap, const double *x,
                        const double *point, double padding, int32_t *found) {
    // Constant sizes let the compiler unroll.
    if (nodes == 3) return find_cells(count, 3, dofmap, x, point, padding, found);
    if (nodes == 4) return find_cells(count, 4, dofmap, x, point, padding, found);
    return find_cells(count, nodes, dofmap, x, point, padding, found);
}
