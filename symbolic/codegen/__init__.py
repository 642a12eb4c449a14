"""From sympy to CasADi to C, and the compile cache."""
