"""Writes the files of this folder. They are the release's, commit 5f01840, so run it with that:

cd tests/release && PYTHONPATH=FOLDER_OF_THE_RELEASE python record.py
"""

import contextlib
import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np

import drcc_jax as dj
from drcc_jax.cli import main

RUN = {"tune": "shape+allocation", "steps": 50, "batch_size": 256, "forecast": [60.0, 70.0]}


def errors():
    return dj.synthetic_errors(1000, kind="skewed")


def learned():
    stats = dj.estimate(errors())
    return stats, dj.PerConstraint(1.0, 2.0, np.arange(3.0), jax.numpy.ones(3), 5.0, np.arange(9.0))


def interrupt(progress):
    if progress.step == 25:
        raise KeyboardInterrupt


def record():
    from surface import public_surface

    jax.config.update("jax_enable_x64", True)
    layer = dj.DRCCLayer(dj.paper_system())
    with contextlib.suppress(KeyboardInterrupt):
        dj.calibrate(layer, errors(), checkpoint="checkpoint.json", progress=interrupt, **RUN)
    dj.calibrate(layer, errors(), **RUN).save("calibration.json")
    Path("learned.pickle").write_bytes(pickle.dumps(learned()))
    main(["calibrate", "--steps", "0", "--quiet"])
    shutil.move("results/calibrate/result.json", "result.json")
    shutil.rmtree("results")
    surface = public_surface(dj.load_calibration("calibration.json"))
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in surface.items()
    ]
    Path("surface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    record()
