import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Compiling takes most of the suite's time, and the problems here are too small to repay optimising.
_QUICK_COMPILE = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
)
if jax.__version_info__ < (0, 11):
    _QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILE)
# The workers fill the cores already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A subprocess that found an installed copy would compile the kernel again.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
# Tracing makes millions of lasting objects, which frequent collections would visit again and again.
gc.set_threshold(200_000, *gc.get_threshold()[1:])

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# While one worker compiles the kernel, the other takes the folders that need none. Short ones last.
_ORDER = ("tables", "grid", "uncertainty", "operation", "cli", "calibration", "tests", "layer")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs a whole file, and all the files that share compiled layers."""

    def rank(item):
        if hasattr(getattr(item, "module", None), "layer_for"):
            return -1
        folder = item.path.parent.name
        return _ORDER.index(folder) if folder in _ORDER else len(_ORDER)

    items.sort(key=rank)
    for item in items:
        item.add_marker(pytest.mark.xdist_group("layers" if rank(item) < 0 else item.path.stem))


def pytest_runtest_logfinish():
    """What outlives a test is mostly JAX's caches, which no later collection need visit."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("DRCC_JAX_TEST_DATA")
    if not folder:
        pytest.skip("DRCC_JAX_TEST_DATA does not name a folder of real operator files")
    return Path(folder)
