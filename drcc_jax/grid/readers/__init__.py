"""One reader for each source of grids."""
