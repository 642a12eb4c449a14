/* One run or particle in each lane, by the vector types of GCC and Clang. */
#include <math.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#if defined(__AVX__)
#include <immintrin.h>
#endif

typedef double real __attribute__((vector_size(8 * LANES)));
typedef long long truth __attribute__((vector_size(8 * LANES)));

#define LANE(x, lane) (x)[lane]
#define ALL_LANES (~(truth){0})
#define REAL(x) ((x) - (real){0})
#define NOT(condition) (~(condition))
#define CHOOSE(condition, yes, no) \
  ((real)(((condition) & (truth)(yes)) | (~(condition) & (truth)(no))))
#define STORE(on, place, value) ((place) = CHOOSE(on, value, place))
#define ABS(x) ((real)((truth)(x) & 0x7fffffffffffffff))
#define CALL1(function, x) each_lane(function, x)
#define CALL2(function, x, y) each_pair(function, x, y)

static __attribute__((noinline, unused)) real each_lane(double (*function)(double), real x) {
  for (int lane = 0; lane < LANES; lane++) x[lane] = function(x[lane]);
  return x;
}

static __attribute__((noinline, unused)) real each_pair(double (*function)(double, double),
                                                        real x, real y) {
  for (int lane = 0; lane < LANES; lane++) x[lane] = function(x[lane], y[lane]);
  return x;
}

#if defined(__AVX512F__)
#define SQRT(x) ((real)_mm512_sqrt_pd((__m512d)(x)))
#define ANY(condition) _mm512_test_epi64_mask((__m512i)(condition), (__m512i)(condition))
#elif defined(__AVX__)
#define SQRT(x) ((real)_mm256_sqrt_pd((__m256d)(x)))
#define ANY(condition) _mm256_movemask_pd((__m256d)(condition))
#else
#define SQRT(x) ((real){sqrt((x)[0]), sqrt((x)[1])})
#define ANY(condition) ((condition)[0] | (condition)[1])
#endif
