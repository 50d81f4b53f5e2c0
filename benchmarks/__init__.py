"""Accuracy, speed and the tables of Gu and Li. Run each as `python -m benchmarks.NAME`."""
