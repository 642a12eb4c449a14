"""The driver, the filters and the observers."""
