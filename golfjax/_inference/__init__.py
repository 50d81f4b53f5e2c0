"""The NumPyro distribution, samplers, optimiser and ready-made models."""
