"""The model library: one file a model, each written as a user would write it."""
