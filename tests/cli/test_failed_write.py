"""A run that cannot write its report leaves the folder as it was, and names the file."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import drcc_jax as dj
from tests.cli.conftest import run

STORED = Path(__file__).parents[1] / "release" / "result.json"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def fail_at(monkeypatch, name, call):
    """The disk is full for one call of ``os.NAME``, counted from 1."""
    real, calls = getattr(os, name), iter(range(1, 10**6))

    def failing(*arguments, **keywords):
        if next(calls) == call:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments, **keywords)

    monkeypatch.setattr(os, name, failing)


def evaluate(std):
    np.save("new.npy", dj.synthetic_errors(300, std=std, seed=4))
    return run("evaluate", STORED, "--errors", "new.npy", "--out", "deep/out")


@pytest.mark.parametrize(
    ("name", "call"), [("fsync", 1), ("fsync", 3), *(("replace", call) for call in range(1, 10))]
)
def test_an_earlier_report_survives_whichever_write_or_move_fails(monkeypatch, name, call):
    assert evaluate(2).code == 0
    before = contents("deep")
    fail_at(monkeypatch, name, call)
    outcome = evaluate(9)
    assert outcome.code == 2 and contents("deep") == before
    assert any(f"Cannot write {path}: No space" in outcome.err for path in before if before[path])
    assert "misses its target" in outcome.out


def test_a_new_folder_is_removed_again(monkeypatch):
    fail_at(monkeypatch, "fsync", 2)
    assert "deep/out/report.html" in evaluate(2).err and not Path("deep").exists()


@pytest.mark.parametrize(("call", "named"), [(1, "checkpoint-"), (3, "report.html")])
def test_a_failed_calibration_leaves_no_checkpoint(
    calibrated, errors_file, monkeypatch, call, named
):
    shutil.copytree(calibrated[0], "out")
    before = contents("out")
    fail_at(monkeypatch, "fsync", call)
    outcome = run("calibrate", "--errors", errors_file, "--steps", 25, "--out", "out")
    assert outcome.code == 2 and f"out/{named}" in outcome.err and contents("out") == before
