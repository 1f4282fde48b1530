// Sorting cells into a grid of boxes.

#include <stdint.h>

// BEGIN EXPORTS
void bound_mesh_points(int64_t count, const double *x, double *low, double *high);
void find_cell_boxes(int64_t count, int nodes, const int32_t *dofmap, const double *x, int axes,
                     const double *low, const double *extent, const int32_t *counts,
                     int32_t *boxes);
// END EXPORTS

// Widens the box from `low` (3) to `high` (3) so that it holds the points (count, 3).
void bound_mesh_points(int64_t count, const double *x, double *restrict low,
                       double *restrict high) {
    for (int64_t i = 0; i < count; i++, x += 3)
        for (int axis = 0; axis < 3; axis++) {
            low[axis] = x[axis] < low[axis] ? x[axis] : low[axis];
            high[axis] = x[axis] > high[axis] ? x[axis] : high[axis];
        }
}

// The box of the mean of each cell's nodes. Boxes are numbered along x first.
void find_cell_boxes(int64_t count, int nodes, const int32_t *dofmap, const double *x, int axes,
                     const double *low, const double *extent, const int32_t *counts,
                     int32_t *boxes) {
    double share = 1.0 / nodes, density[3];
    for (int axis = 0; axis < axes; axis++) density[axis] = counts[axis] / extent[axis];
    for (int64_t i = 0; i < count; i++, dofmap += nodes) {
        double sum[3] = {0, 0, 0};
        for (int k = 0; k < nodes; k++)
            for (int axis = 0; axis < 3; axis++) sum[axis] += x[3 * (int64_t)dofmap[k] + axis];
        int32_t box = 0;
        for (int axis = axes - 1; axis >= 0; axis--) {
            // A midpoint on the side of a box must not go by its round-off.
            double place = (sum[axis] * share - low[axis]) * density[axis] + 1e-9;
            int32_t last = counts[axis] - 1;
            box = box * counts[axis] + (place >= last ? last : place > 0 ? (int32_t)place : 0);
        }
        boxes[i] = box;
    }
}
