"""From predictions to a dataset and its summary."""
