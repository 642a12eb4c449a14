"""Models and reference implementations that several tests share."""
