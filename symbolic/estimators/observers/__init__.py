"""The derived observers, on sampled records."""
