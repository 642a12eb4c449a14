"""Exact polynomials, their derivatives, and power series."""
