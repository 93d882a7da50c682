"""What a back end must do, and the choice of one by name."""

from collections.abc import Callable
from typing import Any, Protocol

from drcc_jax.exceptions import InputError
from drcc_jax.opf.assembly import Optimum
from drcc_jax.opf.lines import Lines
from drcc_jax.opf.model import Instance

BACKENDS = ("cvxpylayers", "structured")


class Backend(Protocol):
    """``parameters`` holds the values of the CVXPY parameters in users' terms."""

    ids: Any

    def search(self, instance: Instance, valid: Any, warm_start: Any, parameters: Any, /) -> Any:
        """Find and check the optimum. No derivative passes through this."""

    def optimum(self, instance: Instance, found: Any, parameters: Any, /) -> Optimum:
        """What :meth:`search` found, as a differentiable function of the inputs."""


def build_backend(
    name: str,
    lines: Lines,
    capacity: int | None,
    fallback: bool,
    constraints: Callable[..., Any] | None,
    cost: Callable[..., Any] | None,
) -> Backend:
    if name not in BACKENDS:
        raise InputError(f"Unknown backend {name!r}; choose one of {', '.join(BACKENDS)}.")
    extended = constraints is not None or cost is not None
    if extended and name == "structured":
        raise InputError('constraints= and cost= need backend="cvxpylayers".')

    # Imported here because CVXPY takes a second to load.
    from drcc_jax.backends.seed import seed

    start = seed(lines)
    # With users' terms there are no spare slots to turn to, so there are more from the start.
    usual = 2 * start.binding + 32 if extended else start.binding + start.binding // 4 + 3
    slots = min(capacity or usual, len(start.ranking))
    if extended:
        from drcc_jax.backends.extended import ExtendedBackend

        return ExtendedBackend(lines, start, slots, constraints, cost)
    if name == "structured":
        from drcc_jax.backends.structured import structured_backend

        return structured_backend(lines, start, slots, fallback)
    from drcc_jax.backends.cvxpylayer import CvxpyLayerBackend

    return CvxpyLayerBackend(lines, start, slots)
