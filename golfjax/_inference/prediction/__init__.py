"""From a model and an array with gaps to moments and draws of those gaps."""
