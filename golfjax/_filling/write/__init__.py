"""From a dataset to files."""
