"""Times and memory, as ratios to peers that take turns with the layer in one run."""
