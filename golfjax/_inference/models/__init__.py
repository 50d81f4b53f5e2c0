"""Ready-made NumPyro models. They differ only in how parameters become loadings and kernels."""
