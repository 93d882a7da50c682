"""Import an optional dependency, or say which extra installs it."""

import importlib
from types import ModuleType

from drcc_jax.exceptions import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra: pip install 'drcc-jax[{extra}]'"
        ) from error
