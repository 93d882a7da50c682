"""The output folder. Only files that an earlier run wrote there are ever replaced."""

import argparse
import json
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from drcc_jax.cli.staging import replace_files
from drcc_jax.exceptions import InputError
from drcc_jax.files import write_atomically

RESULT = "result.json"
PAGE = "report.html"
_TABLES = (
    *("formulations", "frontier", "tuning", "sites", "risk", "correlations", "covariance", "kinks"),
    *("binding", "lines", "generators", "buses", "jacobian", "sweep", "failures"),
)
FILES = (RESULT, PAGE, "frontier.png", "sweep.png", *(f"{name}.csv" for name in _TABLES))
_INPUT_FLAGS = (
    "case",
    "errors",
    "forecast_file",
    "actual_file",
    "result",
    "policy",
    "demand_file",
    "update",
)


class Folder:
    """Checks at once that the report can be written, so that no work is done in vain."""

    def __init__(self, arguments: argparse.Namespace, more: Sequence[str] = ()) -> None:
        self.path = Path(arguments.out).expanduser()
        self._check_writable()
        present = [name for name in dict.fromkeys((*FILES, *more)) if (self.path / name).exists()]
        self._check_inputs(arguments, present)
        listed = read_report(self.path / RESULT).get("files")
        self._earlier = [name for name in present if isinstance(listed, list) and name in listed]
        for name in present:
            if name not in self._earlier or (self.path / name).is_dir():
                raise InputError(
                    f"{self.path / name} was not written by drcc-jax, and a report could replace "
                    "it. Choose another --out."
                )

    def write(self, save_result: Callable[[Path], None], files: Mapping[str, str | bytes]) -> None:
        """Replace the earlier run's files, or leave the folder as it was."""
        writers = {name: partial(write_atomically, content=files[name]) for name in files}
        # The result lists the files, so it leaves last and comes first: a killed run leaves none
        # unlisted, and none beside another run's.
        old = sorted(self._earlier, key=lambda name: name == RESULT)
        replace_files(self.path, old, {RESULT: save_result, **writers})

    def _check_writable(self) -> None:
        try:
            nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
            with tempfile.TemporaryFile(dir=nearest):
                pass
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"Cannot write to {self.path}: {cause}. Choose another --out."
            ) from None

    def _check_inputs(self, arguments: argparse.Namespace, present: list[str]) -> None:
        flags = filter(None, (getattr(arguments, flag, None) for flag in _INPUT_FLAGS))
        given = [text for value in flags for text in ([value] if isinstance(value, str) else value)]
        given += [text for text in getattr(arguments, "outages", ()) if not Path(text).is_dir()]
        outputs = [self.path / name for name in present] + [self.path] * self.path.exists()
        for source in (Path(text).expanduser() for text in given):
            if source.exists() and any(map(source.samefile, outputs)):
                raise InputError(
                    f"The report would overwrite the input {source}. Choose another --out."
                )


def read_report(path: Path) -> dict[str, Any]:
    """The ``report`` entry of a result file, which is empty if the command did not write one."""
    try:
        document = json.loads(path.read_bytes())
        is_ours = document["format"].startswith("drcc-jax")
        return dict(document["report"]) if is_ours else {}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {}
