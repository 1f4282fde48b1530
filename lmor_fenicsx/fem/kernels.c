// Calls one of FFCx's kernels on many cells or facets.

#include <stdint.h>
#include <string.h>

// BEGIN EXPORTS
void tabulate_entities(uintptr_t kernel, int64_t count, int sides, const int32_t *cells, int nodes,
                       const int32_t *dofmap, const double *x, const int32_t *facets,
                       const uint8_t *permutations, const double *constants, int64_t packed,
                       const double *coefficients, int64_t size, double *tensors);
// END EXPORTS

// The real and the complex kernels differ only in what their pointers point to.
typedef void Kernel(double *, const double *, const double *, const double *, const int32_t *,
                    const uint8_t *, void *);

// `cells`, `facets` and `permutations` have the shape (count, sides). An entity has `packed`
// doubles of coefficients, and its tensor has `size`.
void tabulate_entities(uintptr_t kernel, int64_t count, int sides, const int32_t *cells, int nodes,
                       const int32_t *dofmap, const double *x, const int32_t *facets,
                       const uint8_t *permutations, const double *constants, int64_t packed,
                       const double *coefficients, int64_t size, double *tensors) {
    // Coordinates are copied for a group, since a kernel stalls on what has only just been written.
    enum { GROUP = 16 };
    double corners[GROUP][sides * nodes * 3];
    for (int64_t start = 0; start < count; start += GROUP) {
        int64_t stop = start + GROUP < count ? start + GROUP : count;
        double *corner = corners[0];
        for (int64_t i = start * sides; i < stop * sides; i++) {
            for (int k = 0; k < nodes; k++, corner += 3)
                memcpy(corner, x + 3 * (int64_t)dofmap[(int64_t)cells[i] * nodes + k], 24);
        }
        memset(tensors + start * size, 0, (stop - start) * size * sizeof *tensors);
        for (int64_t i = start; i < stop; i++)
            ((Kernel *)kernel)(tensors + i * size, coefficients + i * packed, constants,
                               corners[i - start], facets + i * sides, permutations + i * sides, 0);
    }
}
