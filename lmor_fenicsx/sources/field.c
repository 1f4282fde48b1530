// Moving a subdomain's values into a Function's array.

#include <stdint.h>

// BEGIN EXPORTS
void scatter_field_values(int64_t count, int width, const int32_t *places, const double *values,
                          const int32_t *dofs, double *array);
// END EXPORTS

// `array[dofs] = values[places]`, for numbers of `width` doubles.
void scatter_field_values(int64_t count, int width, const int32_t *places, const double *values,
                          const int32_t *dofs, double *restrict array) {
    for (int part = 0; part < width; part++)
        for (int64_t k = 0; k < count; k++)
            array[(int64_t)dofs[k] * width + part] = values[(int64_t)places[k] * width + part];
}
