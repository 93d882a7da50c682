"""What a calibration records of its stages and its steps."""

from typing import NamedTuple

from drcc_jax.arrays import Array


class Score(NamedTuple):
    """A dispatch in four numbers. ``scale`` is multiplier times radius."""

    scale: float
    cost: float
    tuning_reliability: float
    held_out_reliability: float


class History(NamedTuple):
    """One value for each gradient step. Where ``ok`` is False, all but ``scale`` are NaN.

    Attributes:
        scale: multiplier times radius.
        reliability, surrogate: the exact and the smooth joint reliability on the minibatch.
    """

    scale: Array
    cost: Array
    reliability: Array
    surrogate: Array
    loss: Array
    ok: Array
