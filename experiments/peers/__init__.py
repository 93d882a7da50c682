"""The ways to solve the problem without drcc-jax. They share no solver code with it.

They take grids with one island, no DC lines and no zero reactances.
"""
