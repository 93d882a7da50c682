"""The gradient run: optax steps through the layer, on a smooth stand-in for the count."""
