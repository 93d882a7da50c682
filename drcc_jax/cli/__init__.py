"""The ``drcc-jax`` command."""

from drcc_jax.cli.entry import main

__all__ = ["main"]
