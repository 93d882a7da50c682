"""Check forward and reverse derivatives against central differences on seeded problems.

python -m experiments.gradient_sweep [--backend NAME] [--seed N]
"""

import argparse
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import drcc_jax as dj
from drcc_jax.arrays import Flags, Floats
from experiments.cases import pglib_path, with_sites
from experiments.solver_sweep import scenario, with_piecewise_costs

TOLERANCE = 1e-3
_STEP = 1e-4
# One-sided slopes that differ by more than this show a kink, where there is nothing to compare.
_KINK = 1e-3
# It makes the optimum unique. Along a tie, differences only show which optimum a solver picked.
_SMOOTHING = 1e-3


class Setting(NamedTuple):
    case: str
    sites: int
    options: dict[str, Any]
    piecewise: bool = False
    problems: int = 40


SETTINGS = (
    Setting("case39_epri", 5, {"soft": True, "penalty": 1e6}),
    Setting("case73_ieee_rts__api", 8, {"capacity": 2}),
    Setting("case118_ieee__api", 10, {"soft": True}),
    Setting("case162_ieee_dtc", 15, {"soft": True, "capacity": 2}),
    Setting("case300_ieee", 20, {}, piecewise=True),
    Setting("case500_goc", 30, {}),
    Setting("case1354_pegase", 50, {}),
)


def relative_errors(setting: Setting, backend: str, seed: int = 0) -> tuple[Floats, Flags]:
    """Solved problems by outputs: the worse mode, or NaN at a kink. And which are degenerate."""
    rng, grid = np.random.default_rng(seed), dj.read_grid(pglib_path(setting.case))
    case = with_sites(with_piecewise_costs(grid, rng) if setting.piecewise else grid, setting.sites)
    layer = dj.DRCCLayer(case.system, backend, smoothing=_SMOOTHING, **setting.options)

    def outputs(step: Any, point: tuple, direction: tuple, rating: Any) -> tuple:
        mu, factor, radius, load = (x + step * dx for x, dx in zip(point, direction, strict=True))
        s = layer(mu, factor, radius, 1.0, load=load, line_limits=rating, throw=False)
        fields = s.generation, s.reserve_up, 100 * s.participation, s.flow_std, s.prices
        mixtures = [np.cos(np.arange(len(field))) @ field for field in fields]
        return jnp.stack([s.cost, s.cost - s.slack.penalty, *mixtures]), s.degenerate

    slopes = jax.jit(
        lambda *call: [
            mode(outputs, has_aux=True)(0.0, *call)[0] for mode in (jax.jacfwd, jax.jacrev)
        ]
    )
    errors, flags = [], []
    for _ in range(setting.problems):
        mu, factor, load, rating = scenario(case, rng)
        point = mu, factor, rng.choice([0.5, 2.0, 4.0, 12.0]), load
        sizes = np.abs(factor).max(), factor, 1.0, 0.05 * load
        direction = tuple(
            size * rng.normal(size=np.shape(x)) for size, x in zip(sizes, point, strict=True)
        )
        found = [outputs(step, point, direction, rating) for step in (-_STEP, 0.0, _STEP)]
        values = [value for value, _ in found]
        below, above = np.diff(values, axis=0) / _STEP
        if np.isfinite(values).all():
            central = (below + above) / 2
            size = 1 + np.abs(central)
            error = np.abs(np.array(slopes(point, direction, rating)) - central).max(axis=0)
            error = np.nan_to_num(error, nan=np.inf) / size
            errors.append(np.where(np.abs(above - below) < _KINK * size, error, np.nan))
            flags.append(found[1][1])
    return np.array(errors), np.array(flags)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="structured")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| case | smooth | wrong | largest error | at a kink | off in another output ", end="")
    print("| flagged degenerate | off and not flagged |")
    print("| --- |" + " --: |" * 7)
    wrong = []
    for setting in SETTINGS:
        errors, flagged = relative_errors(setting, arguments.backend, arguments.seed)
        kinked, off = np.isnan(errors).any(axis=1), np.any(errors > TOLERANCE, axis=1)
        wrong.append(np.sum(off & ~kinked))
        print(
            f"| {setting.case} | {np.sum(~kinked)} | {wrong[-1]} | {errors[~kinked].max():.0e} | "
            f"{kinked.sum()} | {np.sum(off & kinked)} | {flagged.sum()} | "
            f"{np.sum(off & ~flagged)} |",
            flush=True,
        )
    return int(any(wrong))


if __name__ == "__main__":
    sys.exit(main())
