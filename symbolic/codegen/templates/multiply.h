/* out = plus + left * right, by columns. right may be transposed, and plus may be absent. */
static inline void multiply(real *restrict out, const real *left, const real *right,
                            const real *plus, int rows, int inner, int columns, int transposed) {
  for (int j = 0; j < columns; j++)
    for (int i = 0; i < rows; i++) {
      real sum = REAL(0.0);
      for (int k = 0; k < inner; k++)
        sum += left[i + rows * k] * right[transposed ? j + columns * k : k + inner * j];
      out[i + rows * j] = plus ? sum + plus[i + rows * j] : sum;
    }
}
