"""Runs a command and turns however it ends into a message and an exit code."""

import argparse
import importlib
import logging
import warnings
from collections.abc import Sequence

from drcc_jax.cli.arguments import build_parser
from drcc_jax.cli.console import Console, Exit, in_flags
from drcc_jax.cli.staging import WriteError
from drcc_jax.exceptions import InputError, SolveError


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``drcc-jax`` with these arguments, by default the process's, and return the exit code."""
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    console = Console(arguments.quiet)
    try:
        return int(_run(arguments, console))
    except (Exception, KeyboardInterrupt) as error:
        if arguments.traceback:
            raise
        code, message = _explain(error, arguments.command)
        console.error(message)
        return int(code)


def _run(arguments: argparse.Namespace, console: Console) -> Exit:
    # Imported here, so that --help and a mistyped flag do not wait for JAX.
    import jax

    command = importlib.import_module(f"drcc_jax.cli.{arguments.command}")
    was_x64 = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    log, handler = logging.getLogger("drcc_jax"), logging.Handler()
    handler.emit = lambda record: console.progress(record.getMessage())  # type: ignore[method-assign]
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: console.caution(str(message))
            return command.run(arguments, console)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        jax.config.update("jax_enable_x64", was_x64)


def _explain(error: BaseException, command: str) -> tuple[Exit, str]:
    # JAX wraps an interrupt that arrives during a solver's callback in an error of its own.
    if isinstance(error, KeyboardInterrupt) or "KeyboardInterrupt" in str(error):
        resume = " Run the same command again to resume." * (command == "calibrate")
        return Exit.INTERRUPTED, f"Interrupted.{resume}"
    if isinstance(error, InputError | ImportError):
        return Exit.BAD_INPUT, in_flags(str(error))
    if isinstance(error, SolveError):
        return Exit.NO_SOLUTION, in_flags(str(error))
    if isinstance(error, WriteError):
        cause = f"Cannot write {error.filename}: {error.strerror}."
        return Exit.BAD_INPUT, f"{cause} The folder is as it was."
    if isinstance(error, OSError):
        return (
            Exit.BAD_INPUT,
            f"Cannot use {error.filename or 'a file'}: {error.strerror or error}.",
        )
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return Exit.FAULT, "The machine ran out of memory. Try fewer sites or rows."
    return Exit.FAULT, (
        f"Unexpected {type(error).__name__}: {error} This is a fault in drcc-jax; --traceback "
        "shows where."
    )
