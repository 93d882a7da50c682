"""What joins a solver to JAX: the callback, the derivative rule, precision."""
