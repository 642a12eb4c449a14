/* Loops over a cloud with one particle a lane. A cloud has one row of `count` values for each
   quantity. The sizes and the functions prepare, attempt, observe and settle are generated above. */

#include <stdint.h>
#include <string.h>

typedef uint64_t words __attribute__((vector_size(8 * LANES)));
typedef int32_t integers __attribute__((vector_size(4 * LANES)));
typedef float floats __attribute__((vector_size(4 * LANES)));
typedef double doubles __attribute__((vector_size(8 * LANES)));

#define GOLDEN 0x9e3779b97f4a7c15ULL

/* The output function of SplitMix64. */
static inline void scramble(words *value) {
    words z = *value;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    *value = z ^ (z >> 31);
}

/* Box and Muller's transform in single precision, which reaches 6.6 standard deviations. */
static inline void draw_pair(words *stream, real *pair) {
    words bits = *stream += GOLDEN;
    scramble(&bits);
    integers high = __builtin_convertvector(bits >> 33, integers);
    integers low = __builtin_convertvector(bits, integers);

    floats uniform = (__builtin_convertvector(high, floats) + 0.5f) * 0x1p-31f;
    integers exponent = ((integers)uniform - 0x3f3504f3) >> 23;
    floats mantissa = (floats)((integers)uniform - exponent * (1 << 23));
    floats s = (mantissa - 1.0f) / (mantissa + 1.0f), s2 = s * s;
    floats squared = 1e-20f - 1.38629436f * __builtin_convertvector(exponent, floats)
        - 4.0f * s * (1.0f + s2 * (1.0f / 3 + s2 * (1.0f / 5 + s2 * (1.0f / 7))));
    floats inverse_root = (floats)(0x5f3759df - ((integers)squared >> 1));
    for (int i = 0; i < 3; i++) inverse_root *= 1.5f - 0.5f * squared * inverse_root * inverse_root;
    floats radius = squared * inverse_root;

    /* The angle covers the right half of the circle, and the last bit mirrors it. */
    floats a = __builtin_convertvector(low >> 1, floats) * (1.57079633f * 0x1p-30f), a2 = a * a;
    floats sine = a * (1.0f - a2 * (1.0f / 6 - a2 * (1.0f / 120 - a2 * (1.0f / 5040
        - a2 * (1.0f / 362880 - a2 * (1.0f / 39916800))))));
    floats cosine = 1.0f - a2 * (0.5f - a2 * (1.0f / 24 - a2 * (1.0f / 720
        - a2 * (1.0f / 40320 - a2 * (1.0f / 3628800)))));
    cosine *= __builtin_convertvector((low & 1) * 2 - 1, floats);
    doubles both[2] = {
        __builtin_convertvector(radius * sine, doubles),
        __builtin_convertvector(radius * cosine, doubles),
    };
    memcpy(pair, both, sizeof both);
}

/* Each particle has its own stream, so its draws depend on neither lanes nor threads. */
static inline void start_streams(words *streams, uint64_t key, int64_t first) {
    for (int lane = 0; lane < LANES; lane++) (*streams)[lane] = key + GOLDEN * (first + lane);
    scramble(streams);
}

static inline void broadcast(real *to, const double *values, int size) {
    for (int i = 0; i < size; i++) to[i] = (real){0} + values[i];
}

/* Lanes past the end of the cloud repeat its last particle. */
static inline void load_block(real *to, const double *cloud, int64_t count, int64_t at) {
    for (int i = 0; i < PARTICLE; i++, cloud += count) {
        if (at + LANES <= count) {
            memcpy(to + i, cloud + at, sizeof(real));
            continue;
        }
        double lanes[LANES];
        for (int k = 0; k < LANES; k++) lanes[k] = cloud[at + k < count ? at + k : count - 1];
        memcpy(to + i, lanes, sizeof(real));
    }
}

static inline void store_block(double *rows, const real *from, int size, int64_t count, int64_t at) {
    for (int i = 0; i < size; i++, rows += count) {
        if (at + LANES <= count) memcpy(rows + at, from + i, sizeof(real));
        else memcpy(rows + at, from + i, (count - at) * sizeof(double));
    }
}

static inline int any_above_zero(const real *value) {
    double lanes[LANES];
    int any = 0;
    memcpy(lanes, value, sizeof lanes);
    for (int k = 0; k < LANES; k++) any |= lanes[k] > 0;
    return any;
}

/* Writes the share of the interval that is left, which is zero on success, then the particle. */
void move_cloud(const double *values, const double *cloud, double *moved, int64_t count,
                int64_t first, int64_t end, uint64_t key) {
    real given[MOVE_GIVEN], shared[MOVE_SHARED], work[2][WORK], normals[NORMALS + 2];
    broadcast(given, values, MOVE_GIVEN);
    prepare(given, shared);
    for (int64_t at = first; at < end; at += LANES) {
        words streams;
        start_streams(&streams, key, at);
        memset(work[0], 0, sizeof work[0]);
        work[0][0] += 1.0;
        load_block(work[0] + 1, cloud, count, at);
        int step = 0;
        for (; step < MOST_ATTEMPTS && any_above_zero(work[step & 1]); step++) {
            for (int i = 0; i < NORMALS; i += 2) draw_pair(&streams, normals + i);
            attempt(shared, work[step & 1], normals, work[~step & 1]);
        }
        store_block(moved, work[step & 1], 1 + PARTICLE, count, at);
    }
}

#define OVER_CLOUD(function, size) \
    void function##_cloud(const double *values, const double *cloud, double *results, \
                          int64_t count, int64_t first, int64_t end, uint64_t key) { \
        real shared[SAMPLE_SHARED], particle[PARTICLE], result[size]; \
        (void)key; \
        broadcast(shared, values, SAMPLE_SHARED); \
        for (int64_t at = first; at < end; at += LANES) { \
            load_block(particle, cloud, count, at); \
            function(shared, particle, result); \
            store_block(results, result, size, count, at); \
        } \
    }

OVER_CLOUD(observe, OBSERVED)
OVER_CLOUD(settle, SETTLED)
