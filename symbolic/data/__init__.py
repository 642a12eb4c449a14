"""From a plant's files to Measurements."""
