"""The errors that drcc-jax raises on purpose."""


class InputError(ValueError):
    """A file or an argument cannot be used. The message names the cause and the remedy."""


class SolveError(RuntimeError):
    """The layer has no checked answer. The message names the cause and what to try."""
