"""Kernels that update some sites of a model, as blocks of `numpyro.infer.Gibbs`."""
