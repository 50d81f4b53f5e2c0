"""From observations to models. This stage knows the rules of thumb."""
