// A row of a pack: four complex numbers, which fill one vector register. packs.py describes packs.

#include <complex.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef double Row __attribute__((vector_size(64), aligned(8)));
typedef int64_t Mask __attribute__((vector_size(64), aligned(8)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define TIMES_I(w) ((Row){-(w)[1], (w)[0], -(w)[3], (w)[2], -(w)[5], (w)[4], -(w)[7], (w)[6]})
#define REAL_PARTS(w) ((Row){(w)[0], (w)[0], (w)[2], (w)[2], (w)[4], (w)[4], (w)[6], (w)[6]})
#define IMAGINARY_PARTS(w) ((Row){(w)[1], (w)[1], (w)[3], (w)[3], (w)[5], (w)[5], (w)[7], (w)[7]})
