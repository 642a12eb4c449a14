"""The errors that can hide behind equal sensor readings."""
