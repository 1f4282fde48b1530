// Comparing an array with a copy of it.

#include <stdint.h>
#include <string.h>

// BEGIN EXPORTS
int refresh_changed_runs(int64_t bytes, int64_t run, const uint8_t *current, uint8_t *known,
                         uint8_t *changed);
// END EXPORTS

// Marks and copies each run of so many bytes that differs. Returns whether one did.
int refresh_changed_runs(int64_t bytes, int64_t run, const uint8_t *current, uint8_t *known,
                         uint8_t *changed) {
    int any = 0;
    for (int64_t start = 0; start < bytes; start += run, changed++) {
        int64_t length = bytes - start < run ? bytes - start : run;
        if ((*changed = memcmp(known + start, current + start, length) != 0)) {
            memcpy(known + start, current + start, length);
            any = 1;
        }
    }
    return any;
}
