"""Differential elimination, and the formulas and filters that follow from it."""
