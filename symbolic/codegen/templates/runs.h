#include <stdint.h>
#include <stdlib.h>

/* Takes the runs from first to last through all rows, LANES at a time. Runs lie one after another
   in every array. Spare lanes repeat the last run. Returns 0 if there is no memory. */
int run(double *state, const double *constants, const double *inputs, double *outputs,
        long long inputs_apart, long long rows, long long first, long long last) {
  char *const room = calloc(MEMORY + 1, sizeof(real));
  if (!room) return 0;
  real *const m = (real *)(room + sizeof(real) - (uintptr_t)room % sizeof(real));
  real *const m_constants = m + STATE, *const m_inputs = m_constants + CONSTANTS;
  real *const m_outputs = m_inputs + INPUTS;
  for (; first < last; first += LANES) {
    long long runs[LANES];
    for (int lane = 0; lane < LANES; lane++) {
      const long long r = runs[lane] = first + lane < last ? first + lane : last - 1;
      for (int i = 0; i < STATE; i++) LANE(m[i], lane) = state[r * STATE + i];
      for (int i = 0; i < CONSTANTS; i++) LANE(m_constants[i], lane) = constants[r * CONSTANTS + i];
    }
    for (long long k = 0; k < rows; k++) {
      for (int lane = 0; lane < LANES; lane++) {
        const double *given = inputs + runs[lane] * inputs_apart + k * INPUTS;
        for (int i = 0; i < INPUTS; i++) LANE(m_inputs[i], lane) = given[i];
      }
      row(m);
      for (int lane = 0; lane < LANES; lane++) {
        double *found = outputs + (runs[lane] * rows + k) * OUTPUTS;
        for (int i = 0; i < OUTPUTS; i++) found[i] = LANE(m_outputs[i], lane);
      }
    }
    for (int lane = 0; lane < LANES; lane++)
      for (int i = 0; i < STATE; i++) state[runs[lane] * STATE + i] = LANE(m[i], lane);
  }
  free(room);
  return 1;
}
