"""The structure that an observer needs, and each observer's equations as a Model."""
