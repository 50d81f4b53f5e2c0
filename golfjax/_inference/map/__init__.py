"""Maximum a posteriori fits of any NumPyro model with a GOLF site."""
