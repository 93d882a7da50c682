"""Solvers: a reduced problem goes in, and its checked optimum and derivative come out."""

from collections.abc import Callable
from typing import Any

from drcc_jax.exceptions import InputError
from drcc_jax.opf.assembly import Optimum
from drcc_jax.opf.lines import Lines

BACKENDS = ("cvxpylayers", "structured")


def build_backend(
    name: str,
    lines: Lines,
    capacity: int | None,
    fallback: bool,
    constraints: Callable[..., Any] | None,
    cost: Callable[..., Any] | None,
) -> Callable[..., Optimum]:
    """A function of (instance, whether it is valid, warm start, values of users' parameters)."""
    if name not in BACKENDS:
        raise InputError(f"Unknown backend {name!r}; choose one of {', '.join(BACKENDS)}.")
    extended = constraints is not None or cost is not None
    if extended and name == "structured":
        raise InputError('constraints= and cost= need backend="cvxpylayers".')

    # Imported here because CVXPY takes a second to load.
    from drcc_jax.backends.seed import seed

    start = seed(lines)
    slots = min(capacity or start.binding + start.binding // 4 + 3, len(start.ranking))
    if name == "structured":
        from drcc_jax.backends.structured import structured_backend

        return structured_backend(lines, start, slots, fallback)
    from drcc_jax.backends.cvxpylayer import CvxpyLayerBackend

    return CvxpyLayerBackend(lines, start, slots)
