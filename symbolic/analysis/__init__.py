"""Symbolic analyses of a System. Each returns a Derivation."""
