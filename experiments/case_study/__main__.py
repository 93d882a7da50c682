"""Repeat the case study of Li, Mathieu and Jiang: Tables I to III and Figures 2 to 4."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

import drcc_jax as dj
from drcc_jax.files import write_atomically
from experiments.case_study.data import load
from experiments.case_study.figures import figures
from experiments.case_study.study import case_study
from experiments.case_study.tables import report


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        _run(options)
    except (dj.InputError, ImportError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


def _run(options: argparse.Namespace) -> None:
    if options.seed < 0:
        raise dj.InputError(f"--seed must be at least 0, but is {options.seed}.")
    if options.columns and options.errors in (None, "synthetic", "rts-gmlc"):
        raise dj.InputError("--columns chooses from a file, so it needs --errors FILE.")
    for source in ["synthetic", "rts-gmlc"] if options.errors is None else [options.errors]:
        dataset = load(source, options.columns, not options.unscaled, options.seed)
        results = case_study(options.backend).run(dataset.errors, options.seed)
        text, folder = report(dataset, results), options.out / dataset.name
        print(text)
        for name, content in {"tables.md": text, **figures(dataset.name, results)}.items():
            write_atomically(folder / name, content)
        print(f"The tables and figures are in {folder}\n")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.case_study", description=__doc__)
    parser.add_argument("--errors", help="synthetic, rts-gmlc or a file (default: the first two)")
    parser.add_argument("--columns", nargs=2, metavar="NAME", help="two sites of the file")
    parser.add_argument(
        "--unscaled", action="store_true", help="do not scale the errors to the paper's spread"
    )
    parser.add_argument("--backend", choices=["structured", "cvxpylayers"], default="structured")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/case_study"))
    return parser


if __name__ == "__main__":
    sys.exit(main())
