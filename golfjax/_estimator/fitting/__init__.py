"""Finding a model's parameters, and the chains that move them."""
