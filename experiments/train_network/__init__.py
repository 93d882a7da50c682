"""Train a network through the layer on the RTS-GMLC year, and compare it on later months."""
