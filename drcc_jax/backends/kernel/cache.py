"""Compiles the kernel once for each installation, and keeps it on disk.

Numba's own cache misses a change in a function's callees, and fails on a damaged file. So it only
ever sees a private folder, which is filled from and saved to one checksummed archive. Whatever is
wrong with that archive, the cost is a compilation.
"""

import contextlib
import gc
import hashlib
import io
import logging
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from drcc_jax.backends import method
from drcc_jax.backends.kernel.jit import entry
from drcc_jax.files import write_atomically
from drcc_jax.opf import status, tolerances

_LOG = logging.getLogger("drcc_jax.kernel")
_COMPILING = "Compiling the solver. That takes about 25 seconds, once for each installation."
# Numba's code lives as long as its dispatcher.
_DISPATCHERS: list[Dispatcher] = []


def cache_folder() -> Path:
    """``DRCC_JAX_CACHE_DIR``, or else ``drcc-jax`` in the user's cache folder."""
    if chosen := os.environ.get("DRCC_JAX_CACHE_DIR"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return Path(os.path.expanduser(base)) / "drcc-jax"  # noqa: PTH111 (no error without a home)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects, and the collector would spend seconds on them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_garbage_collection()
def compiled(function: Callable[..., None], example: tuple) -> Callable[..., None]:
    """``function`` for arguments of exactly the types of ``example``, which it does not check."""
    signature = tuple(map(numba.typeof, map(_plain, example)))
    dispatcher = entry(function)
    _DISPATCHERS.append(dispatcher)
    archive = cache_folder() / f"kernel-{_fingerprint(function)}.zip"
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(prefix="drcc-jax-") as folder:
        if not _unpack(archive, folder):
            _LOG.info(_COMPILING)
        config: Any = numba.config  # Its settings are made at run time, so its stubs lack them.
        before, config.CACHE_DIR = config.CACHE_DIR, folder
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = before
        dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            write_atomically(archive, _packed(Path(folder)))
    if not dispatcher.signatures:
        # Even a temporary folder could not be written.
        _LOG.info(_COMPILING)
        _DISPATCHERS.append(dispatcher := entry(function))
    return dispatcher.compile(signature)


def _plain(value: object) -> object:
    """Numba counts being read-only as part of an array's type, which would cost a compilation."""
    if isinstance(value, np.ndarray):
        return np.empty((2,) * value.ndim, value.dtype)
    build: Callable[..., object] = type(value)
    return build(*map(_plain, value)) if isinstance(value, tuple) else value


def _fingerprint(function: Callable[..., None]) -> str:
    """Of all that the machine code depends on, and of the path by which Numba files it."""
    here = Path(function.__code__.co_filename)
    shared = [Path(str(module.__file__)) for module in (method, status, tolerances)]
    processor = llvmlite.binding.get_host_cpu_features().flatten()
    facts = here, here.stat().st_mtime, sys.version, numba.__version__, np.__version__, processor
    digest = hashlib.sha256(repr(facts).encode())
    for source in sorted(here.parent.glob("*.py")) + shared:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _unpack(archive: Path, folder: str) -> bool:
    try:
        with zipfile.ZipFile(archive) as files:
            if files.comment.decode() != _checksum(
                {name: files.read(name) for name in files.namelist()}
            ):
                return False
            files.extractall(folder)
    # A damaged archive can fail in many ways, and each means the same.
    except Exception:
        for part in Path(folder).iterdir():
            shutil.rmtree(part, ignore_errors=True)
        return False
    return True


def _packed(folder: Path) -> bytes:
    contents = {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*.nb?")
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as files:
        files.comment = _checksum(contents).encode()
        for name, content in contents.items():
            files.writestr(name, content)
    return packed.getvalue()


def _checksum(contents: dict[str, bytes]) -> str:
    digest = hashlib.sha256()
    for name in sorted(contents):
        digest.update(name.encode() + contents[name])
    return digest.hexdigest()
