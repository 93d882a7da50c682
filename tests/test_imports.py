"""Heavy packages load only when they are used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import drcc_jax as dj

HEAVY = {"numpy", "jax", "optax", "matplotlib", "pandas", "scipy.stats", "cvxpy", "numba"}


def heavy_after(code):
    program = f"import sys, drcc_jax as dj\n{code}\nprint(*sys.modules)"
    root = Path(dj.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=root, capture_output=True, text=True, check=True
    )
    return HEAVY & set(done.stdout.splitlines()[-1].split())


def test_importing_and_asking_for_help_load_nothing_heavy():
    asks = "[main([*x.split(), '--help']) for x in ('', 'calibrate', 'solve', 'evaluate')]"
    assert heavy_after(f"dir(dj); from drcc_jax.cli import main; {asks}") == set()


def test_reading_files_does_not_load_jax():
    code = "import io; dj.read_grid; dj.read_errors(io.StringIO('a,b\\n1,2.5\\n3,4\\n-5,7\\n'))"
    assert heavy_after(code) == {"numpy", "pandas"}


def test_naming_everything_loads_no_package_that_only_some_calls_need():
    code = "[getattr(dj, name) for name in dj.__all__ if name != 'cvxpy_problem']"
    assert heavy_after(code) <= {"numpy", "jax", "numba"}


def test_type_checkers_see_the_names_that_a_program_does():
    tree = ast.parse(Path(dj.__file__).read_text("utf-8"))
    block = next(node for node in tree.body if isinstance(node, ast.If))
    declared = {name.asname: line.module for line in block.body for name in line.names}
    assert sorted(declared) == dj.__all__ and set(declared) <= set(dir(dj))
    for name, module in declared.items():
        assert getattr(dj, name) is getattr(sys.modules[module], name)


def test_a_submodule_is_an_attribute_and_an_unknown_name_is_not():
    assert dj.__getattr__("exceptions").InputError is dj.InputError
    for name in ("calibrat", "a.b", "__main__"):
        with pytest.raises(AttributeError, match=name):
            dj.__getattr__(name)
