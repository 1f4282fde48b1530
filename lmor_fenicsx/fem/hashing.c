// Hashes of rows and of sets of rows. Users' stores depend on every bit of them.

#include <stdint.h>

// BEGIN EXPORTS
void hash_word_column(int64_t rows, int column, const uint64_t *words, uint64_t *hashes);
int hash_cell_values(int64_t count, const int32_t *cells, int nodes, const int32_t *dofmap,
                     int width, const uint64_t *values, uint64_t *hashes);
void hash_word_set(int64_t count, const uint64_t *words, uint64_t *sums);
// END EXPORTS

static const uint64_t GOLDEN = 0x9E3779B97F4A7C15, EXPONENT = 0x7FF0000000000000;

// The finalizer of SplitMix64 (Steele, Lea, Flood 2014), with Stafford's constants.
static inline uint64_t mix(uint64_t word) {
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9;
    word = (word ^ word >> 27) * 0x94D049BB133111EB;
    return word ^ word >> 31;
}

// Adds a column's share to the hashes of the rows.
void hash_word_column(int64_t rows, int column, const uint64_t *words, uint64_t *hashes) {
    uint64_t salt = mix((column + 1) * GOLDEN);
    for (int64_t i = 0; i < rows; i++) hashes[i] += mix(words[i] + salt);
}

static inline int hash_cells(int64_t count, const int32_t *cells, int nodes, const int32_t *dofmap,
                             int width, const uint64_t *values, uint64_t *restrict hashes) {
    uint64_t salts[nodes * width];
    for (int j = 0; j < nodes * width; j++) salts[j] = mix((j + 1) * GOLDEN);
    int finite = 1;
    for (int64_t i = 0; i < count; i++) {
        const int32_t *own = dofmap + (int64_t)cells[i] * nodes;
        uint64_t sum = 0;
        for (int k = 0; k < nodes; k++)
            for (int j = 0; j < width; j++) {
                uint64_t word = values[(int64_t)own[k] * width + j];
                finite &= (word & EXPONENT) != EXPONENT;
                sum += mix((word << 1 ? word : 0) + salts[k * width + j]);  // -0.0 counts as 0.0
            }
        hashes[i] = sum;
    }
    return finite;
}

// Hashes the doubles at each cell's nodes as one row. Returns whether all are finite.
int hash_cell_values(int64_t count, const int32_t *cells, int nodes, const int32_t *dofmap,
                     int width, const uint64_t *values, uint64_t *hashes) {
    // Constant sizes let the compiler unroll.
    if (width == 1 && nodes == 1) return hash_cells(count, cells, 1, dofmap, 1, values, hashes);
    if (width == 1 && nodes == 3) return hash_cells(count, cells, 3, dofmap, 1, values, hashes);
    if (width == 1) return hash_cells(count, cells, nodes, dofmap, 1, values, hashes);
    if (width == 3) return hash_cells(count, cells, nodes, dofmap, 3, values, hashes);
    return hash_cells(count, cells, nodes, dofmap, width, values, hashes);
}

void hash_word_set(int64_t count, const uint64_t *words, uint64_t *sums) {
    uint64_t first = 0, second = 0;
    for (int64_t i = 0; i < count; i++) {
        first += mix(words[i]);
        second += mix(words[i] ^ GOLDEN);
    }
    sums[0] = first;
    sums[1] = second;
}
