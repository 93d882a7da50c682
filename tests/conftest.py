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
