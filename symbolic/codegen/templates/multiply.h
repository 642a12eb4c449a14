/* APART keeps blocks from merging into one function, which would take long to compile. */
#if defined(__clang__)
#define APART __attribute__((noinline))
#define HOT
#elif defined(__GNUC__)
#define APART __attribute__((noinline))
#define HOT __attribute__((noinline, optimize("O3", "fp-contract=off")))
#else
#define APART
#define HOT
#endif

/* Defines out = plus + left * right, by columns. right may be transposed, and plus may be absent. */
#define MULTIPLY(name, rows, inner, columns, transposed)                                   \
  static HOT void name(real *restrict out, const real *left, const real *right,            \
                       const real *plus) {                                                 \
    for (int j = 0; j < columns; j++) {                                                    \
      real sum[rows];                                                                      \
      for (int i = 0; i < rows; i++) sum[i] = REAL(0.0);                                   \
      for (int k = 0; k < inner; k++) {                                                    \
        const real factor = right[transposed ? j + columns * k : k + inner * j];           \
        for (int i = 0; i < rows; i++) sum[i] += left[i + rows * k] * factor;              \
      }                                                                                    \
      if (plus)                                                                            \
        for (int i = 0; i < rows; i++) sum[i] += plus[i + rows * j];                       \
      for (int i = 0; i < rows; i++) out[i + rows * j] = sum[i];                           \
    }                                                                                      \
  }
