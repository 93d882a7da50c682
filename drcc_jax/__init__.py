"""Distributionally robust chance-constrained DC optimal power flow as a JAX layer."""
