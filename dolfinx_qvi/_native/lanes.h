/* Arithmetic on several cells at once, with one cell in each lane of a vector register. */

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

/* Adds to the tensors of LANES cells, as a kernel of FFCx does to that of one. */
typedef void (*kernel_t)(lanes *tensor, const lanes *coefficients, const double *constants,
                         const lanes *coordinates);

/* A number in every lane, or lanes as they are. Subtracting keeps the sign of a zero. */
#define ALL(x) ((x) - (lanes){0})

static inline lanes choose(mask where, lanes a, lanes b) {
  return (lanes)(((mask)a & where) | ((mask)b & ~where));
}

/* These two pass over a NaN, as fmin and fmax do. */
static inline lanes smaller(lanes a, lanes b) { return choose((a < b) | (b != b), a, b); }
static inline lanes larger(lanes a, lanes b) { return choose((a > b) | (b != b), a, b); }

/* A function of math.h, lane by lane. */
#define EACH(call, first, second)                                                                  \
  ({                                                                                               \
    const lanes operands[2] = {first, second};                                                     \
    lanes result;                                                                                  \
    for (int lane = 0; lane < LANES; lane++) {                                                     \
      const double a = operands[0][lane], b = operands[1][lane];                                   \
      result[lane] = call;                                                                         \
    }                                                                                              \
    result;                                                                                        \
  })
