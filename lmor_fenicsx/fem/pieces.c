// Sorting cells by label, and loops over some cells of a dofmap (cells, nodes).

#include <stdint.h>
#include <string.h>

// BEGIN EXPORTS
void sort_small_keys(int64_t count, const int32_t *keys, int range, int32_t *ends, int32_t *order);
int64_t find_distinct_nodes(int64_t count, const int32_t *cells, int nodes, const int32_t *dofmap,
                            int shift, int32_t *first, int32_t *found);
void gather_cell_values(int64_t count, const int32_t *cells, int nodes, const int32_t *dofmap,
                        int bytes, const uint8_t *values, uint8_t *gathered);
// END EXPORTS

// A stable counting sort of keys from 0 to range - 1. `ends` (range + 1) must be zero.
void sort_small_keys(int64_t count, const int32_t *keys, int range, int32_t *ends, int32_t *order) {
    for (int64_t i = 0; i < count; i++) ends[keys[i] + 1]++;
    for (int key = 0; key < range; key++) ends[key + 1] += ends[key];
    for (int64_t i = 0; i < count; i++) order[ends[keys[i]]++] = i;
}

// Lists the distinct `node >> shift`, and returns their number. `first` must be negative for all;
// for each that is found it is set to its first place in `dofmap[cells]`.
int64_t find_distinct_nodes(int64_t count, const int32_t *cells, int nodes, const int32_t *dofmap,
                            int shift, int32_t *first, int32_t *found) {
    int64_t total = 0;
    for (int64_t i = 0; i < count; i++) {
        for (int k = 0; k < nodes; k++) {
            int32_t node = dofmap[(int64_t)cells[i] * nodes + k] >> shift;
            if (first[node] < 0) {
                first[node] = i * nodes + k;
                found[total++] = node;
            }
        }
    }
    return total;
}

static inline void gather(int64_t count, const int32_t *cells, int nodes, const int32_t *dofmap,
                          int64_t bytes, const uint8_t *values, uint8_t *restrict gathered) {
    for (int64_t i = 0; i < count; i++) {
        const int32_t *own = dofmap + (int64_t)cells[i] * nodes;
        for (int k = 0; k < nodes; k++, gathered += bytes)
            memcpy(gathered, values + own[k] * bytes, bytes);
    }
}

// `values[dofmap[cells]]`, for rows of so many bytes.
void gather_cell_values(int64_t count, const int32_t *cells, int nodes, const int32_t *dofmap,
                        int bytes, const uint8_t *values, uint8_t *gathered) {
    // A constant size turns the copy into a move.
    if (bytes == 4) gather(count, cells, nodes, dofmap, 4, values, gathered);
    else if (bytes == 8) gather(count, cells, nodes, dofmap, 8, values, gathered);
    else if (bytes == 24) gather(count, cells, nodes, dofmap, 24, values, gathered);
    else gather(count, cells, nodes, dofmap, bytes, values, gathered);
}
